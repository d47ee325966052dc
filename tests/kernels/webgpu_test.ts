// What the WebGPU back end promises beyond its numbers: limits, errors, short submissions and reuse of memory.
import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import { range, rowsOf } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { RowMixing } from "../../kernels/operations.ts";
import { bundle, type Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { trace } from "../../kernels/trace.ts";
import { createWebGpuBackend, type WebGpuBackend } from "../../kernels/webgpu/backend.ts";
import { MAX_SUM_LENGTH } from "../../kernels/webgpu/gemm.ts";
import { POOL } from "../../kernels/webgpu/memory.ts";
import { MIN_FUSED_PRODUCT_SIZE, planOf } from "../../kernels/webgpu/plan.ts";
import { LOW_LIMITS, testOnWebGpu } from "../support/backends.ts";
import { assertClose, type Call, checkGraph, type Input, normals, resultsOf } from "./conformance_support.ts";
import { double, failsWith, spy } from "./webgpu_support.ts";

async function dispatchesOf(backend: WebGpuBackend, inputs: Input[], call: Call) {
  const before = backend.counters.dispatches;
  const results = await resultsOf(backend, inputs, call);
  return { results, dispatches: backend.counters.dispatches - before };
}

testOnWebGpu("case: under low limits every kernel is tiled, and no call exceeds them", async (roomy) => {
  await using tight = (await createWebGpuBackend({ limits: LOW_LIMITS }))!;
  const peaks: Record<string, number> = {};
  const note = (limit: string, value: number) => peaks[limit] = Math.max(peaks[limit] ?? 0, value);
  const graph = (build: (g: Graph, tensors: Tensor[]) => Operand) => (backend: Backend, tensors: Tensor[]) =>
    backend.run((g) => ({ y: build(g, tensors) }));
  const heads = (g: Graph, x: Operand) => g.reshape(x, [128, 4, 32]);
  const quantizer = { bits: 4, clip: 1 };
  const kernels: Record<string, Call> = {
    map: graph((g, [x]) => g.transpose(x)),
    reduce: graph((g, [x]) => g.reduce("argmax", x, 0)),
    matmul: graph((g, [x]) => g.matmul(x, x, { transposeA: true })),
    norm: graph((g, [x]) => g.norm(x, 1e-5)),
    rope: graph((g, [x, , angles]) => g.rope(heads(g, x), angles, angles)),
    attention: graph((g, [x]) => g.attention(heads(g, x), heads(g, x), heads(g, x), { scale: 0.1 })),
    hadamard: graph((g, [x]) => g.hadamard(x)),
    quantize: graph((g, [x]) => g.quantize(x, quantizer)),
    integerMatmul: graph((g, [x, row, , codes]) => g.integerMatmul(x, codes, row, quantizer)),
    probe: (backend, [x, row]) => backend.probe(x, 128, x, row),
    fitScales: (backend, [x]) => backend.fitScales(x, { bits: 4, symmetric: true }),
    roundColumns: (backend, [x, , , , small]) =>
      backend.roundColumns({ targets: x, weights: x, feedback: small, scales: x, zeros: small, bits: 4 }),
  };
  const codes = { data: Int8Array.from(normals([128, 128]).data, (x) => 3 * x), shape: [128, 128] };
  const inputs = [
    normals([128, 128], 1),
    normals([128]),
    normals([128, 16]),
    codes,
    normals([128, 128], 2, (x) => x / 99),
  ];
  for (const [name, call] of Object.entries(kernels)) {
    const whole = await dispatchesOf(roomy, inputs, call);
    using _buffers = spy(tight.device, "createBuffer", ({ size }) => note("maxBufferSize", size));
    using _bindings = spy(tight.device, "createBindGroup", ({ entries }) => {
      for (const { resource } of entries) note("maxStorageBufferBindingSize", resource.size);
    });
    using _groups = spy(GPUComputePassEncoder.prototype, "dispatchWorkgroups", (...grid) => {
      note("maxComputeWorkgroupsPerDimension", Math.max(...grid));
    });
    const tiled = await dispatchesOf(tight, inputs, call);
    assert(tiled.dispatches >= whole.dispatches + 3, `${name}: ${tiled.dispatches} against ${whole.dispatches}`);
    for (const key in whole.results) assertClose(tiled.results[key], whole.results[key], name, 1e-4);
  }
  for (const [limit, most] of Object.entries(LOW_LIMITS)) assert(peaks[limit] <= most, `${limit}: ${peaks[limit]}`);
});

testOnWebGpu("case: a Hessian beyond 128 MiB, and more than 65,535 workgroups", async (backend) => {
  const width = 5800;
  const host = normals([2, width]);
  using x = backend.upload(host);
  using hessian = backend.zeros([width, width]);
  await backend.gemm(hessian, x, x, { transposeA: true, beta: 1 });
  using edge = await backend.run((g) => ({ column: g.slice(hessian, 1, width - 1, width) }));
  const { data } = host;
  const expected = normals([width, 1], 0, (_, i) => data[i] * data[width - 1] + data[width + i] * data.at(-1)!);
  assertClose(await backend.download(edge.column), expected, "the last column");

  // A batched product takes one workgroup for each matrix, however small.
  await using capped = (await createWebGpuBackend({ limits: { maxComputeWorkgroupsPerDimension: 65535 } }))!;
  const grids: number[][] = [];
  using _groups = spy(GPUComputePassEncoder.prototype, "dispatchWorkgroups", (...grid) => grids.push(grid));
  await checkGraph(capped, [normals([66001, 1, 1])], (g, [a]) => ({ y: g.matmul(a, a) }));
  // The last dispatch raises the count of submissions.
  assert.deepEqual(grids, [[33001, 2], [1]]);
});

testOnWebGpu("long sums and long vectors are complete", async (backend) => {
  await checkGraph(backend, [normals([2, 70001])], (g, [x]) => ({
    product: g.matmul(x, x, { transposeB: true }),
    norm: g.norm(x, 1e-5, true),
  }), 1e-4);
  // This is the longest sum in one dispatch whose rows are not aligned.
  await checkGraph(backend, [normals([5, MAX_SUM_LENGTH - 1])], (g, [x]) => ({
    product: g.matmul(x, x, { transposeB: true }),
  }), 1e-4);
  await checkGraph(backend, [normals([1, 1, 8]), normals([40000, 1, 8])], (g, [q, k]) => ({
    attended: g.attention(q, k, k, { scale: 1 }),
  }), 1e-4);
});

testOnWebGpu("a vector that fits no binding is refused", async () => {
  await using backend = (await createWebGpuBackend({ limits: LOW_LIMITS }))!;
  using x = backend.zeros([2, 5000]);
  await assert.rejects(backend.run((g) => ({ y: g.norm(x, 1e-5) })), /RunError: A vector of 5000 .* --device cpu/);
});

testOnWebGpu("case: a validation error is thrown, and a stale buffer never passes as a result", async (backend) => {
  using x = backend.upload(normals([50]));
  (await double(backend, x))[Symbol.dispose]();
  {
    using _fault = spy(backend.device, "createBindGroup", ({ entries }) => entries.pop());
    using stale = await double(backend, x);
    await assert.rejects(backend.download(stale.y), failsWith(/validation.*bindings/s));
  }
  await assert.rejects(backend.download(x), failsWith(/validation/));
});

testOnWebGpu("an error in an upload is thrown by the next wait", async (backend) => {
  using _fault = spy(backend.device, "createBuffer", (descriptor) => descriptor.size = 4);
  using _x = backend.upload(normals([50]));
  await assert.rejects(backend.synchronize(), failsWith(/validation/));
});

testOnWebGpu("case: a lost device is an error that says how to go on", async (backend) => {
  using x = backend.upload(normals([50]));
  using doubled = await double(backend, x);
  backend.device.destroy();
  await assert.rejects(backend.download(doubled.y), failsWith(/^The GPU was lost/));
  await assert.rejects(double(backend, x), failsWith(/^The GPU was lost/));
  await assert.rejects(backend.synchronize(), failsWith(/^The GPU was lost/));
});

testOnWebGpu(
  "the probe brings the long rows and the beatable directions together, and skips the rest",
  async (backend) => {
    // The bounds are false, so that what was skipped shows. They let every fourth row beat every second direction.
    const rows = normals([200, 1], 0, (_, row) => row + 1);
    const directions = normals([100, 1], 0, () => 1);
    const records = normals([100], 0, () => 1);
    const lengths = normals([200], 0, (_, row) => row % 4 === 0 ? 1 : 0.25);
    const inputs = [rows, directions, records, lengths, normals([100], 0, (_, i) => i % 2 === 0 ? 1 : 0.5)];
    const { winners } = await resultsOf(
      backend,
      inputs,
      (gpu, [r, d, best, lengths, reaches]) => gpu.probe(r, 200, d, best, { lengths, reaches }),
    );
    // Only one tile of 64 × 64 is scored. It has the 50 long rows, and the 50 beatable directions with the first 14 others.
    assert.deepEqual(winners.data, winners.data.map((_, i) => i % 2 === 0 || i < 28 ? 196 : -1));
    await assert.rejects(
      resultsOf(
        backend,
        inputs,
        (gpu, [r, d, best]) => gpu.probe(r, 200, d, best, { lengths: best, reaches: best }),
      ),
      /Cannot bound 200 rows/,
    );
  },
);

testOnWebGpu("an intermediate is freed at its last use, and a reshape costs nothing", async (backend) => {
  using x = backend.upload(normals([24, 10]));
  (await double(backend, x))[Symbol.dispose]();
  const before = backend.counters;
  using _chain = await backend.run((g) => {
    let y: Operand = x;
    for (let i = 0; i < 40; i++) y = g.reshape(g.mul(y, 1.5), [i % 2 + 1, -1]);
    return { y };
  });
  const after = backend.counters;
  assert.deepEqual([after.dispatches - before.dispatches, after.buffersCreated - before.buffersCreated], [40, 1]);
});

testOnWebGpu("the pool is bounded, and a disposed tensor is refused", async (backend) => {
  let freed = 0;
  using _frees = spy(GPUBuffer.prototype, "destroy", () => freed++);
  const tensors = Array.from({ length: POOL.buffers + 30 }, () => backend.zeros([4]));
  await backend.synchronize();
  for (const tensor of [...tensors, ...tensors]) tensor[Symbol.dispose]();
  assert.equal(freed, 30);
  await assert.rejects(double(backend, tensors[0]), /is disposed/);
});

testOnWebGpu("`hardwareOnly` refuses exactly the adapters that run on the CPU", async () => {
  const adapter = await navigator.gpu.requestAdapter({ powerPreference: "high-performance" });
  await using backend = await createWebGpuBackend({ hardwareOnly: true });
  assert.equal(backend === undefined, adapter!.info.isFallbackAdapter);
});

testOnWebGpu("a chain of functions is one dispatch, and gives the bytes of its separate kernels", async (backend) => {
  const chain = (g: Graph, [x, y]: Tensor[]) => {
    const product = g.mul(x, y);
    const sum = g.add(product, x);
    const gated = g.mul(g.unary("silu", sum), sum);
    return { product, sum, gated, total: g.reduce("sum", gated) };
  };
  const inputs = [normals([40, 50]), normals([40, 50], 1)];
  const separate = await dispatchesOf(backend, inputs, (gpu, tensors) => gpu.run((g) => chain(g, tensors)));
  const fused = await dispatchesOf(backend, inputs, (gpu, tensors) => gpu.run((g) => ({ y: chain(g, tensors).total })));
  assert.deepEqual([separate.dispatches, fused.dispatches], [4, 1]);
  assert.deepEqual(fused.results.y, separate.results.total);
});

testOnWebGpu("a large product, or a pair, computes the chain that follows it, with the same bytes", async (backend) => {
  const side = Math.sqrt(MIN_FUSED_PRODUCT_SIZE);
  const run = async (depth: number, ...wanted: string[]) => {
    const factors = [side, side + 1, side + 1].map((rows, seed) => normals([rows, depth], seed));
    return await dispatchesOf(backend, [...factors, normals([side + 1])], (gpu, [a, b, twin, bias]) =>
      gpu.run((g) => {
        const [gate, up] = [b, twin].map((weight) => g.matmul(a, weight, { transposeB: true }));
        const nodes = { gate, up, y: g.mul(g.unary("silu", gate), g.add(up, bias)), biased: g.add(up, bias) };
        return Object.fromEntries(wanted.map((name) => [name, nodes[name]]));
      }));
  };
  // Only the first depth allows aligned loads.
  for (const [depth, cases] of [[20, [["y"], ["biased", "up"]]], [5, [["y"]]]] as const) {
    // A product is not fused if two kernels read it, and an output is not part of a pair.
    const separate = await run(depth, "y", "biased", "up", "gate");
    assert.equal(separate.dispatches, 3);
    for (const wanted of cases) {
      const { dispatches, results } = await run(depth, ...wanted);
      assert.equal(dispatches, 1);
      for (const name of wanted) assert.deepEqual(results[name], separate.results[name]);
    }
  }
});

testOnWebGpu(
  "a pair that may mix rows is right, and leaves the isolated rows exact, whatever is joined",
  async (backend) => {
    const [windowLength, isolatedRows, outputs, depth] = [86, 3, 4098, 22];
    const mixing = { windowLength, isolatedRows };
    const weights = [1, 2].map((seed) => normals([outputs, depth], seed, (x) => x / Math.sqrt(depth)));
    const inputs = [normals([3 * windowLength, depth]), ...weights];
    const { mixed, alone, plain } = await resultsOf(backend, inputs, async (gpu, [x, ...weights]) => {
      const gated = (x: Tensor, mixing?: RowMixing) =>
        evaluate(gpu, (g) => {
          const [gate, up] = weights.map((weight) => g.matmul(x, weight, { transposeB: true, mixing }));
          return g.mul(g.unary("silu", gate), up);
        });
      const lastWindow = gpu.rows(x, 2 * windowLength, 3 * windowLength);
      return bundle({ mixed: await gated(x, mixing), plain: await gated(x), alone: await gated(lastWindow, mixing) });
    });
    // The last call finds the sums of the weights' parts ready, and is smaller than other products that are fused.
    assert(isDeepStrictEqual(alone, rowsOf(mixed, 2 * windowLength, 3 * windowLength)));
    assertClose(mixed, plain, "y", 1e-4);
    const isExact = (row: number) => isDeepStrictEqual(rowsOf(mixed, row, row + 1), rowsOf(plain, row, row + 1));
    assert.deepEqual(range(3 * windowLength).filter(isExact), [0, 1, 2, 86, 87, 88, 172, 173, 174]);
  },
);

testOnWebGpu("a large product computes the RoPE that follows it, with the same bytes", async (backend) => {
  const [heads, size] = [3, 128];
  const tokens = Math.ceil(MIN_FUSED_PRODUCT_SIZE / heads / size);
  const inputs = [[tokens, 5], [heads * size, 5], [tokens, size / 2], [tokens, size / 2]].map((shape, seed) =>
    normals(shape, seed)
  );
  const run = (returnsProduct: boolean) =>
    dispatchesOf(backend, inputs, (gpu, [x, weight, cos, sin]) =>
      gpu.run((g) => {
        const product = g.matmul(x, weight, { transposeB: true });
        const rotated = g.rope(g.reshape(product, [tokens, heads, size]), cos, sin);
        return { rotated, ...returnsProduct && { product } };
      }));
  const separate = await run(true);
  const fused = await run(false);
  assert.deepEqual([separate.dispatches, fused.dispatches], [2, 1]);
  assert.deepEqual(fused.results.rotated, separate.results.rotated);
});

testOnWebGpu("a large norm sums each run of its rows on the way", async (backend) => {
  const [rows, width] = [912, 1152];
  const build = (g: Graph, [x]: Tensor[]) => {
    const normed = g.norm(x, 1e-5);
    return { normed, sums: g.reduce("sum", g.reshape(normed, [2, rows, width]), 1) };
  };
  const inputs = [normals([2 * rows, width])];
  using x = backend.upload(inputs[0]);
  const { steps } = planOf(trace((g) => build(g, [x])));
  assert.ok(steps.some(({ rowSums }) => rowSums));
  await checkGraph(backend, inputs, build);
});

testOnWebGpu("whole rows are sliced and joined without copies", async (backend) => {
  const build = (g: Graph, [x]: Tensor[]) => {
    const doubled = g.add(x, x);
    const parts = [g.norm(g.slice(doubled, 0, 61, 120), 1e-5), g.hadamard(g.slice(doubled, 0, 0, 61))];
    return { joined: g.concat(parts, 0) };
  };
  const inputs = [normals([120, 128])];
  assert.equal(
    (await dispatchesOf(backend, inputs, (gpu, tensors) => gpu.run((g) => build(g, tensors)))).dispatches,
    3,
  );
  await using tight = (await createWebGpuBackend({ limits: LOW_LIMITS }))!;
  for (const device of [backend, tight]) await checkGraph(device, inputs, build);
}, { avoidRecompiles: true });
