// One suite for every back end. Shapes are awkward on purpose, and large enough to be tiled under the low limits.
import assert from "node:assert/strict";
import { toF64 } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Binary, Reduction, Unary } from "../../kernels/operations.ts";
import { compute } from "../../kernels/transfer.ts";
import { testOnBackends } from "../support/backends.ts";
import { checkCall, checkGraph, normals, offTies, resultsOf } from "./conformance_support.ts";
import { candidatesOf } from "./reference_backend.ts";
import { BINARY, REDUCTION, UNARY, vectorsOf } from "./reference_graph.ts";

const TRANSPOSES = [false, true].flatMap((transposeA) =>
  [false, true].map((transposeB) => ({ transposeA, transposeB }))
);

function conforms(name: string, test: (backend: Backend) => Promise<void>) {
  testOnBackends(name, test, { lowLimits: true });
}

function each<Name extends string, Value>(names: Name[], value: (name: Name) => Value) {
  return Object.fromEntries(names.map((name) => [name, value(name)]));
}

function factors(batch: number[], [m, k, n]: number[], { transposeA = false, transposeB = false }) {
  return [
    normals([...batch, ...transposeA ? [k, m] : [m, k]], 1),
    normals([...batch, ...transposeB ? [n, k] : [k, n]]),
  ];
}

conforms("arrays come back unchanged, and zeros are zeros in reused memory", async (backend) => {
  for (const array of [normals([]), normals([1]), normals([3, 7]), normals([131, 203])]) {
    {
      using tensor = backend.upload({ data: array.data.slice(), shape: array.shape });
      (await backend.download(tensor)).data.fill(7);
      assert.deepEqual(await backend.download(tensor), array);
      assert.deepEqual(await backend.view(tensor), array);
    }
    using zeros = backend.zeros(array.shape);
    assert.deepEqual((await backend.download(zeros)).data, new Float32Array(array.data.length));
  }
});

conforms("rows of a tensor are read and written in place, wherever they begin", async (backend) => {
  await checkCall(
    backend,
    [normals([131, 203]), normals([37, 203], 1), normals([50, 203], 2)],
    async (on, [x, y, z]) => {
      const whole = (await on.run(() => ({ x }))).x;
      await on.copy(on.rows(whole, 3, 40), y);
      const square = on.rows(on.rows(z, 1, 50), 2, 41);
      await on.gemm(on.rows(whole, 90, 129), (await on.run((g) => ({ a: g.slice(square, 1, 0, 37) }))).a, y, {
        beta: 1,
      });
      return {
        whole,
        part: on.rows(whole, 39, 91),
        ...await on.run((g) => ({ same: square, sums: g.reduce("sum", square) })),
      };
    },
  );
});

conforms("rows are gathered, and the largest numbers found with the earlier of equals first", async (backend) => {
  const indices = { data: Float32Array.from({ length: 150 }, (_, i) => i * i % 131), shape: [150] };
  await checkGraph(backend, [normals([131, 203]), indices], (g, [x, at]) => ({ rows: g.gather(x, at) }));
  for (const [length, count] of [[1, 1], [300, 300], [70_000, 9]]) {
    const tied = normals([length], 0, (x) => Math.round(2 * x));
    const found = await compute(backend, (g, put) => ({ order: g.largest(put(tied), count) }));
    const order = Array.from(tied.data.keys()).sort((a, b) => tied.data[b] - tied.data[a] || a - b);
    assert.deepEqual([...found.order.data], order.slice(0, count));
  }
});

conforms("unary functions", async (backend) => {
  const edges = {
    data: Float32Array.of(0, 0.5, 1.5, 2.5, -0.5, -1.5, 1e-4, -12, 12, 60, -60, 1, -1, 2, 3),
    shape: [15],
  };
  for (const input of [normals([101, 113], 0, (x) => 2 * x), edges]) {
    await checkGraph(backend, [input], (g, [x]) =>
      each(Object.keys(UNARY) as Unary[], (fn) => {
        return g.unary(fn, fn === "log" || fn === "sqrt" ? g.add(g.unary("abs", x), 0.25) : x);
      }));
  }
  const huge = { data: Float32Array.of(-1e4, -200, 200, 1e4), shape: [4] };
  const saturating: Unary[] = ["erf", "tanh", "sigmoid", "silu", "gelu", "geluTanh"];
  await checkGraph(backend, [huge], (g, [x]) => each(saturating, (fn) => g.unary(fn, x)));
});

conforms("binary functions broadcast", async (backend) => {
  const pairs = [[[101, 113], [101, 113]], [[37, 5, 67], [67]], [[131, 1], [1, 97]], [[2, 1, 3, 1, 5], [4, 1, 7, 1]]];
  for (const [left, right] of [...pairs, [[], [5]], [[1], [1]]]) {
    await checkGraph(backend, [normals(left), normals(right, 1)], (g, [a, b]) => ({
      ...each(Object.keys(BINARY) as Binary[], (fn) => g.binary(fn, a, b)),
      scalars: g.div(3, g.add(g.mul(a, a), 0.5)),
      strict: g.binary("less", a, a),
    }));
  }
});

conforms("chains of functions over views, also those with too many operands for one kernel", async (backend) => {
  const inputs = [normals([67, 53]), normals([53, 67], 1), normals([53])];
  await checkGraph(backend, inputs, (g, [x, y, row]) => {
    const shared = g.sub(g.mul(x, g.transpose(y)), g.unary("tanh", row));
    const columns = Array.from({ length: 15 }, (_, i) => g.mul(g.slice(x, 1, i, i + 1), i + 0.5));
    const difference = g.sub(x, g.mul(shared, 0.5));
    return {
      long: columns.reduce((sum, column) => g.add(sum, column), shared),
      sliced: g.add(g.slice(g.unary("neg", x), 0, 66, 67), g.slice(g.transpose(y), 0, 3, 60)),
      energies: g.reduce("sum", g.mul(difference, difference), 0),
      peaks: g.reduce("max", g.unary("abs", g.mul(x, row))),
    };
  });
});

conforms("reductions over each axis", async (backend) => {
  const reductions = Object.keys(REDUCTION) as Reduction[];
  for (const shape of [[1], [11003], [131, 97], [3, 4999], [7, 45, 37]]) {
    // Halves sum exactly and tie often, which shows whether arg-max takes the first. exp(100) overflows f32.
    const input = normals(shape, 0, (x) => 100 + Math.min(3, Math.round(4 * x) / 2));
    for (const axis of shape.keys()) {
      await checkGraph(backend, [input], (g, [x]) => ({
        ...each(reductions, (fn) => g.reduce(fn, x, axis)),
        negativeMax: g.reduce("max", g.unary("neg", x), axis),
      }), 2e-6);
    }
  }
});

conforms("reshape, transpose, slice and concat", async (backend) => {
  await checkGraph(backend, [normals([23, 14, 37]), normals([23, 3, 37])], (g, [x, y]) => ({
    reshaped: g.reshape(g.unary("neg", x), [-1, 7]),
    matrix: g.transpose(g.reshape(x, [161, 74])),
    heads: g.transpose(x, [1, 0, 2]),
    cycled: g.transpose(x, [2, 0, 1]),
    reversed: g.transpose(g.reshape(x, [23, 2, 1, 7, 37]), [4, 3, 2, 1, 0]),
    rows: g.slice(x, 0, 1, 22),
    middle: g.slice(x, 1, 13, 14),
    columns: g.slice(x, -1, 5, 36),
    stacked: g.concat([x, x], 0),
    joined: g.concat([y, x, y], 1),
    widened: g.concat([x, g.slice(x, 2, 0, 1)], -1),
  }), 0);
});

conforms("outputs are new tensors, even those that repeat an input or each other", async (backend) => {
  await checkCall(backend, [normals([9, 9]), normals([9, 9], 1)], async (device, [x, y]) => {
    const results = await device.run((g) => {
      const sum = g.add(x, y);
      return { same: x, flat: g.reshape(x, [81]), first: sum, second: sum, third: g.reshape(sum, [81]) };
    });
    await device.gemm(x, y, y);
    await device.gemm(results.first, y, y);
    return { ...results, x };
  });
});

conforms("a graph runs again on other data, and leaves earlier results alone", async (backend) => {
  await checkCall(backend, [normals([33, 20]), normals([33, 20], 1)], async (device, inputs) => {
    const results = [];
    for (const x of inputs) results.push(await device.run((g) => ({ y: g.mul(g.unary("tanh", x), g.add(x, 1)) })));
    return { first: results[0].y, second: results[1].y };
  });
});

conforms("matmul with every transpose, alone and in batches", async (backend) => {
  const cases = [[[], [1, 1, 1]], [[], [131, 83, 97]], [[], [72, 160, 68]], [[], [1, 4500, 3]], [[15], [33, 29, 18]]];
  for (const [batch, sizes] of cases) {
    for (const options of TRANSPOSES) {
      await checkGraph(backend, factors(batch, sizes, options), (g, [a, b]) => ({ y: g.matmul(a, b, options) }));
    }
  }
});

conforms("gemm scales and accumulates", async (backend) => {
  for (const transposes of TRANSPOSES) {
    for (const scaling of [{}, { alpha: -0.5, beta: 1 }, { alpha: 2, beta: 0.25 }]) {
      // With beta = 0, what `out` held must not matter.
      const before = normals([109, 101], 2, (x) => scaling.beta ? x : NaN);
      await checkCall(backend, [before, ...factors([], [109, 75, 101], transposes)], async (device, [out, a, b]) => {
        await device.gemm(out, a, b, { ...transposes, ...scaling });
        return { out };
      });
    }
  }
  await checkCall(backend, [normals([150, 108])], async (device, [x]) => {
    const hessian = device.zeros([108, 108]);
    for (const alpha of [1, 0.5]) await device.gemm(hessian, x, x, { transposeA: true, alpha, beta: 1 });
    return { hessian };
  });
});

conforms("norms", async (backend) => {
  for (const shape of [[2], [131, 97], [41, 3, 20], [5, 2501]]) {
    const input = normals(shape, 0, (x, i) => i < shape.at(-1)! && shape.length > 1 ? 0 : x + 3);
    await checkGraph(backend, [input], (g, [x]) => ({ rms: g.norm(x, 1e-5), layer: g.norm(x, 0.1, true) }));
  }
});

conforms("RoPE, whole and partial", async (backend) => {
  for (const [tokens, heads, size, pairs] of [[1, 1, 2, 1], [67, 5, 34, 17], [131, 3, 27, 5]]) {
    const angles = [Math.cos, Math.sin].map((fn) => normals([tokens, pairs], 1, fn));
    await checkGraph(backend, [normals([tokens, heads, size]), ...angles], (g, [x, cos, sin]) => ({
      turned: g.rope(x, cos, sin),
    }));
  }
});

conforms("attention with grouped heads, windows, masks and earlier keys", async (backend) => {
  const cases = [[1, 1, 1, 1, 4], [75, 75, 6, 2, 24], [1, 301, 4, 1, 37], [37, 131, 2, 2, 80], [19, 23, 3, 3, 256]];
  for (const [queries, keys, heads, kvHeads, size] of cases) {
    // The mask hides many keys, but never the query's own.
    const own = (i: number) => i % keys === Math.floor(i / keys) + keys - queries;
    const mask = normals([queries, keys], 3, (x, i) => x < 0 && !own(i) ? -1e30 : x);
    const inputs = [normals([queries, heads, size]), ...[1, 2].map((seed) => normals([keys, kvHeads, size], seed))];
    const scale = size ** -0.5;
    await checkGraph(backend, [...inputs, mask], (g, [q, k, v, mask]) => ({
      causal: g.attention(q, k, v, { scale }),
      sharp: g.attention(q, k, v, { scale: 8 * scale }),
      windowed: g.attention(q, k, v, { scale, window: 9 }),
      masked: g.attention(q, k, v, { scale, mask }),
      both: g.attention(q, k, v, { scale, window: 40, mask }),
    }), 1e-4);
  }
});

conforms("attention with sinks, and with values of another size than the keys", async (backend) => {
  for (const [queries, keys, size, valueSize] of [[1, 70, 5, 20], [41, 45, 72, 20]]) {
    const inputs = [normals([queries, 4, size]), normals([keys, 2, size], 1), normals([keys, 2, valueSize], 2)];
    // The first sink takes nearly all of its head's attention, and the last one none.
    const sinks = normals([4], 3, (_, head) => [100, 3, 0.5, -100][head]);
    const scale = size ** -0.5;
    await checkGraph(backend, [...inputs, sinks, normals([queries, keys], 4)], (g, [q, k, v, sinks, mask]) => ({
      sinks: g.attention(q, k, v, { scale, sinks }),
      all: g.attention(q, k, v, { scale, sinks, mask, window: 9 }),
    }), 1e-4);
  }
});

conforms("Hadamard transforms, with and without a core", async (backend) => {
  for (const shape of [[3, 1], [5, 2], [67, 3, 64], [6, 2048], [2, 4096]]) {
    await checkGraph(backend, [normals(shape)], (g, [x]) => ({ y: g.hadamard(x) }));
  }
  for (const [rows, m, p] of [[7, 5, 1], [59, 12, 16], [3, 3, 512], [31, 43, 8], [2, 20, 256]]) {
    await checkGraph(
      backend,
      [normals([rows, m * p]), normals([m, m])],
      (g, [x, core]) => ({ y: g.hadamard(x, core) }),
    );
  }
});

// clipStdDevs binds on about half of the vectors of 97 values, and the clip on the others.
const TAILED = { bits: 4, clip: 0.9, clipStdDevs: 2.2 };
const SYMMETRIC = [4, 8].map((bits) => ({ bits, clip: 1, symmetric: true }));

conforms("the quantizer, also on zeros and on vectors of one sign", async (backend) => {
  for (
    const quantizer of [{ bits: 4, clip: 0.9 }, { bits: 8, clip: 1 }, { bits: 2, clip: 0.95 }, TAILED, ...SYMMETRIC]
  ) {
    for (const shape of [[131, 97], [41, 3, 20], [5, 2501]]) {
      const input = normals(shape, 0, (x, i) => [0, Math.abs(x), -Math.abs(x)][Math.floor(i / shape.at(-1)!)] ?? x);
      await checkGraph(backend, [offTies(input, quantizer)], (g, [x]) => ({ y: g.quantize(x, quantizer) }));
    }
  }
  const ties = { data: Float32Array.of(0, 0.5, 1.5, 2.5, 3.5, 15), shape: [1, 6] };
  await checkGraph(backend, [ties], (g, [x]) => ({ y: g.quantize(x, { bits: 4, clip: 1 }) }));
});

conforms("integer matmul", async (backend) => {
  for (const quantizer of [{ bits: 4, clip: 0.9 }, { bits: 7, clip: 1 }, { bits: 8, clip: 1 }, TAILED, ...SYMMETRIC]) {
    for (const [m, k, n] of [[1, 3, 1], [53, 211, 203], [70, 128, 132], [3, 2100, 8]]) {
      const x = offTies(normals([m, k], 0, (x, i) => m > 1 && i < k ? 0 : x), quantizer);
      const codes = Int8Array.from(normals([k, n]).data, (x) => Math.max(-64, Math.min(64, 30 * x)));
      await checkGraph(backend, [x, { data: codes, shape: [k, n] }, normals([n])], (g, [x, codes, scales]) => ({
        y: g.integerMatmul(x, codes, scales, quantizer),
      }), 1e-4);
    }
  }
});

conforms("the probe finds the first best row among the first `count`", async (backend) => {
  for (const [n, count, m, width] of [[1, 1, 1, 1], [301, 263, 150, 37], [200, 200, 67, 64], [1100, 1100, 3, 5]]) {
    // Small whole numbers multiply exactly, so scores tie with each other and with records.
    const rows = normals([n, width], 0, (x, i) => i < count * width ? Math.sign(x) : 100);
    const directions = normals([m, width], 1, Math.sign);
    const records = normals([m], 2, (x) => Math.round(Math.sqrt(width) * (2.8 + x)));
    await checkCall(backend, [rows, directions, records], (device, [r, d, best]) => device.probe(r, count, d, best), 0);
  }
  const inputs = [normals([333, 50]), normals([90, 50]), normals([90], 0, () => 0)];
  await checkCall(backend, inputs, (device, [r, d, best]) => device.probe(r, 333, d, best));
});

conforms("with bounds the probe finds every score that exceeds its record, and overstates none", async (backend) => {
  const n = 420;
  const count = 401;
  const m = 150;
  const width = 24;
  const lengths = normals([n], 0, (_, row) => row % 200 === 190 ? 1 : 0.125);
  const rows = normals([n, width], 0, (x, i) => Math.sign(x) * lengths.data[Math.floor(i / width)]);
  const records = normals([m], 2, (x, i) => i === 70 ? 0 : 5 + Math.round(x / 2));
  const inputs = [rows, normals([m, width], 1, Math.sign), records, lengths, normals([m], 0, () => width)];
  const all = await resultsOf(backend, inputs, (device, [r, d, best]) => device.probe(r, count, d, best));
  const pruned = await resultsOf(
    backend,
    inputs,
    (device, [r, d, best, lengths, reaches]) => device.probe(r, count, d, best, { lengths, reaches }),
  );
  assert.deepEqual(pruned.winners, all.winners);
  assert(all.winners.data.includes(-1) && all.winners.data.includes(390));
  all.scores.data.forEach((score, i) => {
    assert(score > records.data[i] ? pruned.scores.data[i] === score : pruned.scores.data[i] <= score, `${i}`);
  });
});

conforms("fitScales picks a candidate of least error", async (backend) => {
  const grids = [2, 4, 8].flatMap((bits) => [true, false].map((symmetric) => ({ bits, symmetric })));
  for (const grid of [...grids, { bits: 4, symmetric: true, squared: true }]) {
    for (const [n, width] of [[3, 1], [41, 32], [37, 301]]) {
      const weight = normals([n, width], 0, (x, i) => 0.02 * ([0, Math.abs(x)][Math.floor(i / width)] ?? x));
      const { scales, zeros } = await resultsOf(backend, [weight], (device, [w]) => device.fitScales(w, grid));
      assert.deepEqual([scales.shape, zeros.shape], [[n, 1], [n, 1]]);
      for (const [i, row] of vectorsOf(toF64(weight)).entries()) {
        const label = `row ${i} of [${n}, ${width}] on ${JSON.stringify(grid)}`;
        const candidates = candidatesOf(row, grid);
        const chosen = candidates.find(({ scale }) => Math.abs(scales.data[i] / scale - 1) < 1e-5);
        assert(chosen?.zero === zeros.data[i], `${label}: scale ${scales.data[i]}, zero ${zeros.data[i]}`);
        assert(
          chosen.loss <= (grid.squared ? 1.001 : 1.021) * Math.min(...candidates.map(({ loss }) => loss)) + 1e-18,
          label,
        );
      }
    }
  }
});

conforms("roundColumns feeds each error forward", async (backend) => {
  for (const [columns, outputs, grids, bits] of [[1, 1, 1, 4], [37, 301, 1, 4], [128, 67, 128, 3], [256, 45, 1, 2]]) {
    const inputs = [
      normals([columns, outputs]),
      normals([columns, outputs], 0, (x) => 1.01 * x),
      normals([columns, columns], 1, (x, i) => i % columns < Math.floor(i / columns) ? 0.03 * x : 1e6),
      normals([grids, outputs], 2, (x) => 0.4 + 0.1 * Math.abs(x)),
      normals([grids, outputs], 3, Math.round),
    ];
    await checkCall(backend, inputs, (device, [targets, weights, feedback, scales, zeros]) => {
      return device.roundColumns({ targets, weights, feedback, scales, zeros, bits });
    });
  }
  const inputs = [
    normals([1, 9], 0, (_, i) => i - 4.5),
    normals([1, 1]),
    ...[1, 0].map((x) => normals([1, 9], 0, () => x)),
  ];
  await checkCall(backend, inputs, (device, [ties, feedback, scales, zeros]) => {
    return device.roundColumns({ targets: ties, weights: ties, feedback, scales, zeros, bits: 4 });
  });
});

conforms("the same calls give the same bytes", async (backend) => {
  const repeat = () =>
    resultsOf(backend, [normals([150, 96])], (device, [x]) =>
      device.run((g) => {
        const heads = g.reshape(g.hadamard(g.reshape(g.norm(x, 1e-5), [-1, 32])), [150, 3, 32]);
        const mixed = g.reshape(g.attention(heads, heads, heads, { scale: 0.1 }), [150, 96]);
        return { total: g.reduce("sum", g.matmul(mixed, x, { transposeA: true }), 0) };
      }));
  assert.deepEqual(await repeat(), await repeat());
});
