// Choosing and remembering tilings, with a clock that only dispatches move.
import assert from "node:assert/strict";
import { join } from "node:path";
import { findAdapter } from "../../kernels/webgpu/adapter.ts";
import { createWebGpuBackend } from "../../kernels/webgpu/backend.ts";
import { submissionWorkFor } from "../../kernels/webgpu/pace.ts";
import { ATTENTION_TRIAL, INTEGER_TRIAL, PRODUCT_TRIAL } from "../../kernels/webgpu/trials.ts";
import { cacheFolder } from "../../kernels/webgpu/tuning_cache.ts";
import { testOnWebGpu } from "../support/backends.ts";
import { spy } from "./webgpu_support.ts";

const [PRODUCTS, ATTENTIONS, INTEGERS] = [PRODUCT_TRIAL, ATTENTION_TRIAL, INTEGER_TRIAL].map((trial) =>
  trial.candidates.map((tiling) => ({ name: trial.name(tiling), code: trial.code(tiling) }))
);

/** A dispatch of a candidate takes the milliseconds that `times` has for it, or 100. `alter` may change any shader. */
function simulate(times = new Map(), alter = (code) => code) {
  const stack = new DisposableStack();
  const candidates = new WeakMap();
  const ran = [];
  let now = 0;
  const pass = (method, candidateOf) => {
    const original = GPUDevice.prototype[method];
    GPUDevice.prototype[method] = function (descriptor) {
      const made = original.call(this, descriptor.code ? { code: alter(descriptor.code) } : descriptor);
      candidates.set(made, candidateOf(descriptor));
      return made;
    };
    stack.defer(() => GPUDevice.prototype[method] = original);
  };
  pass(
    "createShaderModule",
    ({ code }) => [...PRODUCTS, ...ATTENTIONS, ...INTEGERS].find((known) => code.endsWith(known.code)),
  );
  pass("createComputePipeline", ({ compute }) => candidates.get(compute.module));
  stack.use(spy(GPUComputePassEncoder.prototype, "setPipeline", (pipeline) => {
    const candidate = candidates.get(pipeline);
    if (candidate) now += times.get(candidate) ?? 100;
    ran.push(candidate);
  }));
  return Object.assign(stack, { clock: () => now, ran });
}

function temporaryFolder() {
  const path = Deno.makeTempDirSync();
  return { path, [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }) };
}

/** The first candidates use up all the time, which keeps a test short. */
const SLOW = new Map([[PRODUCTS[0], 3000], [ATTENTIONS[0], 3000], [INTEGERS[0], 3000]]);

testOnWebGpu("the fastest sound tilings win and are used, and a second opening times nothing", async () => {
  using folder = temporaryFolder();
  const [invalid, wrong, wrongWithScales, winner] = PRODUCTS.slice(1);
  const times = new Map([[invalid, 1], [wrong, 2], [wrongWithScales, 3], [winner, 25], [ATTENTIONS[1], 50]]);
  // This loser uses up the time for attention. The candidates after it would also lose, and are the slowest to compile.
  times.set(ATTENTIONS[2], 3000);
  times.set(INTEGERS[1], 20).set(INTEGERS[2], 3000);
  const loop = wrongWithScales.code.slice(0, wrongWithScales.code.indexOf("@compute"));
  using world = simulate(times, (code) => {
    if (code.endsWith(invalid.code)) return `${code} nonsense`;
    const faulty = code.endsWith(wrong.code) || (code.includes(loop) && code.includes("scales_at"));
    return faulty ? code.replace("p.alpha *", "1.0000002 * p.alpha *") : code;
  });
  const options = { tune: true, clock: world.clock, cacheFolder: folder.path };
  await using first = await createWebGpuBackend(options);
  const choices = {
    product: { tiling: winner.name, rate: 2 * 256 ** 3 / 0.025 },
    attention: { tiling: ATTENTIONS[1].name, rate: 2 * 256 ** 3 / 0.05 },
    integerProduct: { tiling: INTEGERS[1].name, rate: 2 * 256 ** 3 / 0.02 },
    dropped: [
      `The variant "${invalid.name}" of the matrix product kernel fails to compile or to run`,
      `The variant "${wrong.name}" of the matrix product kernel gives other results than the default`,
      `The variant "${wrongWithScales.name}" of the matrix product kernel gives other results than the default`,
    ],
  };
  assert.deepEqual(first.tuning, { ...choices, cached: false });
  assert.equal(first.counters.dispatches, 0);
  assert.deepEqual(first.warnings.map((warning, i) => warning.startsWith(choices.dropped[i])), [true, true, true]);

  world.ran.length = 0;
  await using second = await createWebGpuBackend({ ...options, clock: assert.fail });
  assert.deepEqual([second.tuning, world.ran], [{ ...choices, cached: true }, []]);
  assert.deepEqual(second.warnings, []);
  assert.equal(second.submissionWork, submissionWorkFor(choices.product.rate));

  await first.reopen();
  assert.deepEqual(first.tuning, { ...choices, cached: false });
  for (const [side, expected] of [[1024, winner], [100, winner]]) {
    using x = first.zeros([side, 4]);
    using _square = await first.run((g) => ({ y: g.matmul(x, x, { transposeB: true }) }));
    assert.equal(world.ran.at(-1), expected);
  }
}, { avoidRecompiles: true });

testOnWebGpu("tuning stops when its time is up, and a cache that is damaged or unwritable is no error", async () => {
  using folder = temporaryFolder();
  using world = simulate(SLOW);
  const tuningWith = async (options) => {
    await using backend = await createWebGpuBackend({
      tune: true,
      clock: world.clock,
      cacheFolder: folder.path,
      ...options,
    });
    return backend.tuning;
  };
  const measured = await tuningWith();
  assert.deepEqual(new Set(world.ran), new Set([undefined, ...SLOW.keys()]));
  const [file, ...others] = Array.from(Deno.readDirSync(folder.path), ({ name }) => join(folder.path, name));
  assert.deepEqual(others, []);
  const text = Deno.readTextFileSync(file);
  for (const damaged of [text.slice(0, 40), "null", text.replace("64×64", "7×7"), text.replace(/"rate": /, "$&-")]) {
    Deno.writeTextFileSync(file, damaged);
    assert.deepEqual(await tuningWith(), measured);
    assert.equal(Deno.readTextFileSync(file), text);
  }
  assert.deepEqual(await tuningWith({ cacheFolder: join(file, "below") }), measured);
  assert.equal((await tuningWith({ limits: { maxBufferSize: 2 ** 24 } })).cached, false);
}, { avoidRecompiles: true });

testOnWebGpu("nothing is tuned or remembered on a software adapter, or without the memory for it", async () => {
  using folder = temporaryFolder();
  const software = (await findAdapter()).info.isFallbackAdapter;
  for (const options of [{ tune: software ? undefined : false }, { tune: true, memoryBytes: 2 ** 16 }]) {
    await using backend = await createWebGpuBackend({ ...options, cacheFolder: folder.path });
    assert.deepEqual([backend.tuning, [...Deno.readDirSync(folder.path)]], [undefined, []]);
  }
});

Deno.test("the cache lies under XDG_CACHE_HOME, or else where the platform keeps caches", () => {
  const folderOn = (os, env) => cacheFolder((name) => env[name], os);
  const home = { HOME: "/u", LOCALAPPDATA: "/local" };
  assert.equal(folderOn("darwin", { ...home, XDG_CACHE_HOME: "/x" }), join("/x/thinquant"));
  assert.equal(folderOn("linux", { ...home, XDG_CACHE_HOME: "" }), join("/u/.cache/thinquant"));
  assert.equal(folderOn("darwin", home), join("/u/Library/Caches/thinquant"));
  assert.equal(folderOn("windows", home), join("/local/thinquant"));
  assert.equal(folderOn("linux", {}), undefined);
});
