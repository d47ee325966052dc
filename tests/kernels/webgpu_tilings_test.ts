// Every tiling gives the bytes of the default one, which conformance_test.ts checks against the reference.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { limitsOf, openDevice } from "../../kernels/webgpu/adapter.ts";
import { attention } from "../../kernels/webgpu/attention.ts";
import {
  ATTENTION_TILINGS,
  attentionTilingFor,
  DEFAULT_TILINGS,
  PRODUCT_TILINGS,
  productTilingFor,
} from "../../kernels/webgpu/candidates.ts";
import { rope } from "../../kernels/webgpu/elementwise.ts";
import { FORMULAS, OWN_VALUES } from "../../kernels/webgpu/expression.ts";
import { gemm, matricesOf, MAX_SUM_LENGTH } from "../../kernels/webgpu/gemm.ts";
import { integerProduct, ROW_TRAILER_BYTES } from "../../kernels/webgpu/integer_product.ts";
import { Launcher } from "../../kernels/webgpu/launcher.ts";
import { Pacer } from "../../kernels/webgpu/pace.ts";
import { probe } from "../../kernels/webgpu/probe.ts";
import { productPair, ropeProduct } from "../../kernels/webgpu/product_pair.ts";
import { newCounters } from "../../kernels/webgpu/queue.ts";
import { strassenPair } from "../../kernels/webgpu/strassen.ts";
import { ATTENTION_TRIAL, INTEGER_TRIAL, PRODUCT_TRIAL } from "../../kernels/webgpu/trials.ts";
import { supportedTilings } from "../../kernels/webgpu/tuner.ts";
import { packActivations } from "../../kernels/webgpu/vectors.ts";
import { LOW_LIMITS, testOnWebGpu } from "../support/backends.ts";
import { normals } from "./conformance_support.ts";

/**
 * llvmpipe takes seconds to compile each unrolled tiling. The candidate after the default has every path of its
 * generator, so only that is compared, unless the test is run with the argument `-- --all-tilings`.
 */
function tilingsToTest(trial, device) {
  const tilings = supportedTilings(trial, device);
  return trial === INTEGER_TRIAL || Deno.args.includes("--all-tilings") ? tilings : tilings.slice(0, 2);
}

/** Opens a launcher on a device of its own. `put` uploads an array. */
async function openLauncher(limits) {
  const device = await openDevice(limits, "");
  const gpu = new Launcher(device, limits, {
    pacer: new Pacer(2 ** 32),
    counters: newCounters(),
    memoryLimits: { hard: Infinity, soft: Infinity },
    tilings: DEFAULT_TILINGS,
  });
  return {
    device,
    gpu,
    put: ({ data }) => gpu.memory.upload(new Uint8Array(data.buffer)),
    async [Symbol.asyncDispose]() {
      await gpu.queue.close();
      device.destroy();
    },
  };
}

/** `record` gets a launcher, a tiling and a way to upload, and returns the storages to compare. */
function testTilings(name, trial, record) {
  testOnWebGpu(`the tilings of ${name} give the same bytes, also under low limits`, async (backend) => {
    for (const limits of [limitsOf(backend.device), LOW_LIMITS]) {
      await using opened = await openLauncher(limits);
      const { device, gpu, put } = opened;
      let expected;
      for (const tiling of tilingsToTest(trial, device)) {
        const results = await Promise.all(record(gpu, tiling, put).map((storage) => gpu.memory.download(storage)));
        expected ??= results;
        const differing = results.findIndex((bytes, i) => !Buffer.from(bytes).equals(Buffer.from(expected[i])));
        assert.equal(differing, -1, trial.name(tiling));
      }
    }
  }, { avoidRecompiles: true });
}

testOnWebGpu("every tiling of a pair gives the bytes of two products, also under low limits", async (backend) => {
  const difference = { inputs: OWN_VALUES, formulas: [{ code: FORMULAS.sub, operands: [0, 1] }] };
  for (const limits of [limitsOf(backend.device), LOW_LIMITS]) {
    await using opened = await openLauncher(limits);
    const { device, gpu, put } = opened;
    const download = async (storage) => new Float32Array(await gpu.memory.download(storage));
    for (const [m, n, k] of [[1, 1, 1], [70, 261, 95], [132, 136, 40]]) {
      const [a, b, twin] = [m, n, n].map((rows, seed) => put(normals([rows, k], seed)));
      const [first, second] = await Array.fromAsync([b, twin], (weight) => {
        const out = gpu.floats(m * n);
        const factors = { a: matricesOf(a, [m, k]), b: matricesOf(weight, [n, k], true) };
        gemm(gpu, { sizes: [1, m, n, k], out: matricesOf(out, [m, n]), ...factors });
        return download(out);
      });
      for (const tiling of tilingsToTest(PRODUCT_TRIAL, device)) {
        const out = gpu.floats(m * n);
        productPair(gpu, { out, a, b, twin }, [m, n, k], difference, tiling);
        assert.deepEqual(await download(out), first.map((value, i) => value - second[i]), PRODUCT_TRIAL.name(tiling));
      }
    }
  }
}, { avoidRecompiles: true });

testOnWebGpu("every tiling of a product with RoPE gives the bytes of two kernels, under low limits", async () => {
  await using opened = await openLauncher(LOW_LIMITS);
  const { device, gpu, put } = opened;
  const [tokens, heads, size, k] = [131, 3, 128, 40];
  const n = heads * size;
  const shapes = [[tokens, k], [n, k], [tokens, size / 2], [tokens, size / 2]];
  const [a, b, cos, sin] = shapes.map((shape, seed) => put(normals(shape, seed)));
  const [product, expected] = [gpu.floats(tokens * n), gpu.floats(tokens * n)];
  const factors = { a: matricesOf(a, [tokens, k]), b: matricesOf(b, [n, k], true) };
  gemm(gpu, { sizes: [1, tokens, n, k], out: matricesOf(product, [tokens, n]), ...factors });
  rope(gpu, expected, [product, cos, sin], [tokens, heads, size], size / 2);
  for (const tiling of tilingsToTest(PRODUCT_TRIAL, device)) {
    const out = gpu.floats(tokens * n);
    ropeProduct(gpu, { out, a, b, cos, sin }, [tokens, heads, size, k], tiling);
    assert.deepEqual(...await gpu.memory.downloadAll([out, expected]), PRODUCT_TRIAL.name(tiling));
  }
}, { avoidRecompiles: true });

testTilings("the product", PRODUCT_TRIAL, (gpu, tiling, put) => {
  const shapes = [[1, 1, 1, 1], [2, 129, 67, 33], [1, 70, 261, 95], [1, 3, 2, MAX_SUM_LENGTH + 8], [1, 132, 136, 40]];
  const results = shapes.flatMap(([batch, m, n, k]) =>
    [[false, false], [false, true], [true, false]].map(([transposeA, transposeB]) => {
      const out = put(normals([batch, m, n]));
      const a = matricesOf(put(normals([batch, m, k], 1)), transposeA ? [k, m] : [m, k], transposeA);
      const b = matricesOf(put(normals([batch, k, n], 2)), transposeB ? [n, k] : [k, n], transposeB);
      gemm(gpu, { sizes: [batch, m, n, k], out: matricesOf(out, [m, n]), a, b, alpha: 0.3, beta: 0.7 }, tiling);
      return out;
    })
  );
  const m = 131;
  const n = 133;
  const k = 37;
  const out = gpu.floats(m * n);
  const codes = put({ data: Int8Array.from(normals([k, n]).data, (x) => 3 * x) });
  const a = matricesOf(put(normals([m, k])), [m, k]);
  const b = { ...matricesOf(codes, [k, n]), layout: "i8 blocks" };
  gemm(gpu, { sizes: [1, m, n, k], out: matricesOf(out, [m, n]), a, b, scales: put(normals([n])) }, tiling);
  return [...results, out];
});

testOnWebGpu("a product whose sums take several dispatches applies its epilogue once, to the whole sums", async () => {
  await using opened = await openLauncher(LOW_LIMITS);
  const { gpu, put } = opened;
  const [m, n, k] = [3, 2, MAX_SUM_LENGTH + 8];
  const bias = normals([n], 3);
  const plusBias = {
    inputs: [OWN_VALUES[0], { storage: put(bias), strides: [0, 1] }],
    formulas: [{ code: FORMULAS.add, operands: [0, 1] }],
  };
  const a = matricesOf(put(normals([m, k], 1)), [m, k]);
  const b = matricesOf(put(normals([k, n], 2)), [k, n]);
  const kept = gpu.floats(m * n);
  const [plain, fused] = await Array.fromAsync([undefined, plusBias], async (epilogue) => {
    const out = gpu.floats(m * n);
    gemm(gpu, {
      sizes: [1, m, n, k],
      out: matricesOf(out, [m, n]),
      a,
      b,
      epilogue,
      plainOut: epilogue && matricesOf(kept, [m, n]),
    });
    return new Float32Array(await gpu.memory.download(out));
  });
  assert.deepEqual(fused, plain.map((sum, i) => sum + bias.data[i % n]));
  assert.deepEqual(new Float32Array(await gpu.memory.download(kept)), plain);
}, { avoidRecompiles: true });

testTilings("Strassen's method", PRODUCT_TRIAL, (gpu, tiling, put) => {
  const difference = { inputs: OWN_VALUES, formulas: [{ code: FORMULAS.sub, operands: [0, 1] }] };
  return [[2, 2, 2], [140, 262, 38], [264, 136, 40]].map(([m, n, k]) => {
    const [a, b, twin] = [m, n, n].map((rows, seed) => put(normals([rows, k], seed)));
    const out = gpu.floats(m * n);
    strassenPair(gpu, { out, a, b, twin }, [m, n, k], difference, { windowLength: m, isolatedRows: 0 }, tiling);
    return out;
  });
});

testTilings("the probe", PRODUCT_TRIAL, (gpu, tiling, put) => {
  const m = 150;
  const count = 263;
  const width = 36;
  // Whole numbers make scores tie, and the short rows at the start can be skipped.
  const size = (row) => row < 140 ? 0.125 : 1;
  const arrays = {
    rows: put(normals([count, width], 0, (x, i) => Math.sign(x) * size(Math.floor(i / width)))),
    directions: put(normals([m, width], 1, Math.sign)),
    records: put(normals([m], 2, (x) => 17 + Math.round(2 * x))),
  };
  const bounds = { lengths: put(normals([count], 0, (_, i) => size(i))), reaches: put(normals([m], 0, () => width)) };
  return [undefined, bounds].flatMap((bounds) => {
    const scores = gpu.floats(m);
    const winners = gpu.floats(m);
    probe(gpu, { ...arrays, scores, winners, bounds }, [m, count, width], tiling);
    return [scores, winners];
  });
});

testTilings("attention", ATTENTION_TRIAL, (gpu, tiling, put) => {
  const cases = [[1, 1, 33, null], [133, 133, 42, null], [150, 201, 42, 45], [135, 140, 7, 70, true]];
  return cases.map(([queries, keys, size, window, masked]) => {
    const q = [queries, 2, size];
    const k = [keys, 1, size];
    const out = gpu.floats(queries * 2 * size);
    const arrays = [normals(q), normals(k, 1), normals(k, 2), ...masked ? [normals([queries, keys])] : []];
    attention(gpu, out, arrays.map(put), { q, v: k, scale: 0.2, window }, tiling);
    return out;
  });
});

testTilings("the integer product", INTEGER_TRIAL, (gpu, tiling, put) => {
  const quantizer = { bits: 7, clip: 1 };
  return [[1, 4, 4], [131, 140, 76], [3, 8, 4000]].map(([m, n, k]) => {
    // In the longest product all codes are near their largest, so that a sum in one dispatch would exceed 2²⁴.
    const isLong = k === 4000;
    const activations = gpu.memory.allocate(m * (k + ROW_TRAILER_BYTES));
    const x = normals([m, k], 0, (x) => isLong ? 100 + x : x);
    packActivations(gpu, activations, put(x), [m, k], quantizer);
    const codes = put({ data: Int8Array.from(normals([k, n]).data, (x) => isLong ? 63 + (x > 0) : 12 * x) });
    const out = gpu.floats(m * n);
    integerProduct(gpu, { out, activations, codes, scales: put(normals([n])) }, [m, n, k], quantizer.bits, tiling);
    return out;
  });
});

Deno.test("small and thin work keeps the default tilings", () => {
  const tuned = { product: PRODUCT_TILINGS[1], attention: ATTENTION_TILINGS[2] };
  for (const sizes of [[1, 2048, 4096], [1, 2047, 1023], [64, 128, 128]]) {
    assert.equal(productTilingFor(tuned, ...sizes), tuned.product, `${sizes}`);
  }
  for (const sizes of [[1, 1, 14336], [1, 32, 14336], [1, 256, 256], [1000, 28, 512], [1, 130, 14336]]) {
    assert.equal(productTilingFor(tuned, ...sizes), DEFAULT_TILINGS.product, `${sizes}`);
  }
  assert.equal(attentionTilingFor(tuned, 2048, 32), tuned.attention);
  for (const sizes of [[1, 32], [256, 2]]) assert.equal(attentionTilingFor(tuned, ...sizes), DEFAULT_TILINGS.attention);
});
