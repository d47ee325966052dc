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

/** The shaders of Strassen's method and of the plain pair, by a part of their code. */
const PAIR_SHADERS = [{ part: "let factors" }, { part: "step * p.depth" }, { part: "twin_at(origin)" }];
const [SUMS, STRASSEN, PLAIN_PAIR] = PAIR_SHADERS;

/**
 * A dispatch of a candidate takes the milliseconds that `times` has for it, or 100. `alter` may change any shader.
 * Dispatches that are too large to be checks are left out, which keeps the tests quick. Unless the
 * device `computes`, so are all of the timed shaders.
 */
function simulate(times = new Map(), alter = (code) => code, computes = true) {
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
    ({ code }) =>
      [...PRODUCTS, ...ATTENTIONS, ...INTEGERS].find((known) => code.endsWith(known.code)) ??
        PAIR_SHADERS.find(({ part }) => code.includes(part)),
  );
  pass("createComputePipeline", ({ compute }) => candidates.get(compute.module));
  stack.use(spy(GPUComputePassEncoder.prototype, "setPipeline", (pipeline) => {
    const candidate = candidates.get(pipeline);
    if (candidate) now += times.get(candidate) ?? 100;
    ran.push(candidate);
  }));
  const { dispatchWorkgroups } = GPUComputePassEncoder.prototype;
  GPUComputePassEncoder.prototype.dispatchWorkgroups = function (columns, rows = 1) {
    const shader = ran.at(-1);
    const isSmall = columns * rows < (PAIR_SHADERS.includes(shader) ? 100 : 1000);
    if (isSmall && (computes || !shader)) dispatchWorkgroups.call(this, columns, rows);
  };
  stack.defer(() => GPUComputePassEncoder.prototype.dispatchWorkgroups = dispatchWorkgroups);
  return Object.assign(stack, { clock: () => now, ran });
}

function temporaryFolder() {
  const path = Deno.makeTempDirSync();
  return { path, [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }) };
}

/** The first candidates use up all the time, which keeps a test short. */
const SLOW = new Map([[PRODUCTS[0], 3000], [ATTENTIONS[0], 3000], [INTEGERS[0], 3000]]);

/** The operations of the one pass with which a slow device times a pair of products. */
const PAIR_OPERATIONS = 4 * 256 * 4096 * 2048;

/** Runs a pair of products that may mix rows, and gives the last shader that it took. */
async function pairShaderOf(backend, world) {
  using x = backend.zeros([256, 2]);
  using weight = backend.zeros([4096, 2]);
  const options = { transposeB: true, mixing: { windowLength: 256, isolatedRows: 0 } };
  using _y = await backend.run((g) => ({ y: g.mul(g.matmul(x, weight, options), g.matmul(x, weight, options)) }));
  return world.ran.findLast(Boolean);
}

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
    strassen: { used: false, rate: PAIR_OPERATIONS / 0.4, plainRate: PAIR_OPERATIONS / 0.1 },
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
  using world = simulate(SLOW, undefined, false);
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
  assert.deepEqual(new Set(world.ran), new Set([undefined, ...SLOW.keys(), ...PAIR_SHADERS]));
  const [file, ...others] = Array.from(Deno.readDirSync(folder.path), ({ name }) => join(folder.path, name));
  assert.deepEqual(others, []);
  const text = Deno.readTextFileSync(file);
  // Earlier releases did not time Strassen's method.
  const earlier = JSON.stringify({ ...JSON.parse(text), strassen: undefined });
  const damages = [text.slice(0, 40), "null", text.replace("64×64", "7×7"), text.replace(/"rate": /, "$&-")];
  for (const damaged of [...damages, earlier]) {
    Deno.writeTextFileSync(file, damaged);
    assert.deepEqual(await tuningWith(), measured);
    assert.equal(Deno.readTextFileSync(file), text);
  }
  assert.deepEqual(await tuningWith({ cacheFolder: join(file, "below") }), measured);
  assert.equal((await tuningWith({ limits: { maxBufferSize: 2 ** 27 } })).cached, false);
}, { avoidRecompiles: true });

testOnWebGpu("Strassen's method is used only if it is right, and faster together with its sums", async () => {
  const plainRate = PAIR_OPERATIONS / 0.1;
  const cases = [
    { computes: true, choice: { used: true, rate: PAIR_OPERATIONS / 0.08, plainRate } },
    { sumMs: 25, choice: { used: false, rate: PAIR_OPERATIONS / 0.125, plainRate } },
    { computes: true, typo: "s1 + x11", fault: "gives other results than the default" },
    { typo: "nonsense", fault: "fails to compile or to run" },
  ];
  for (const { sumMs = 10, choice = { used: false, plainRate }, typo = "s1 - x11", fault, computes = false } of cases) {
    using folder = temporaryFolder();
    const times = new Map([...SLOW, [STRASSEN, 50], [SUMS, sumMs]]);
    using world = simulate(times, (code) => code.replace("s1 - x11", typo), computes);
    for (const cached of [false, true]) {
      await using backend = await createWebGpuBackend({ tune: true, clock: world.clock, cacheFolder: folder.path });
      const dropped = fault ? [`Strassen's method ${fault}`] : [];
      assert.deepEqual(backend.tuning, { ...backend.tuning, strassen: choice, dropped, cached });
      assert.equal(await pairShaderOf(backend, world), choice.used ? STRASSEN : PLAIN_PAIR);
    }
  }
}, { avoidRecompiles: true });

testOnWebGpu("Strassen's method is used without tuning, but not if tuning fails", async () => {
  using folder = temporaryFolder();
  using world = simulate(SLOW, undefined, false);
  for (const [tune, expected] of [[false, STRASSEN], [true, PLAIN_PAIR]]) {
    const options = { tune, clock: world.clock, cacheFolder: folder.path, memoryBytes: 2 ** 23 };
    await using backend = await createWebGpuBackend(options);
    assert.deepEqual([backend.tuning, await pairShaderOf(backend, world)], [undefined, expected]);
  }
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
