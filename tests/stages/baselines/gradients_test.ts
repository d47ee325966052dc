import assert from "node:assert/strict";
import { range, rowsOf, toF32, toF64 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { mapValues, underPrefix } from "../../../base/records.ts";
import { silent } from "../../../base/reporter.ts";
import { openRepository } from "../../../formats/hub/repository.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { addScaled, identity, qr, squaredNorm } from "../../../kernels/linalg/mod.ts";
import { compute, uploadAll } from "../../../kernels/transfer.ts";
import { openCheckpoint } from "../../../models/checkpoint/checkpoint.ts";
import { IntegerGrid } from "../../../models/grids/integer.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { loadPositions } from "../../../models/positions.ts";
import { adamStep, parametersOf, startAdam } from "../../../stages/backward/adam.ts";
import { momentumStep, whipGradient } from "../../../stages/baselines/dartquant/whip.ts";
import { blockError } from "../../../stages/baselines/omniquant/block_error.ts";
import { clipAndRound, initialClipping, quantizeWeight } from "../../../stages/baselines/omniquant/learned_clipping.ts";
import { cayleyStep } from "../../../stages/baselines/spinquant/cayley.ts";
import { NextTokenLoss } from "../../../stages/baselines/spinquant/next_token_loss.ts";
import { Spool } from "../../../workflow/spool.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertSlopes, dot, recordedGradients } from "../../support/gradients.ts";
import { flip, product } from "../../support/matrices.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";
import { tempFolder } from "../../support/runs.ts";
import { tinyModel } from "../../support/tiny_models.ts";

const SCHEME = { activations: { bits: 4, clip: 0.9 }, kv: { bits: 4, clip: 0.9 } };

const open = async (name) => openCheckpoint(await openRepository(await tinyModel(name), { reporter: silent }));
const changed = (array, change) => ({ ...array, data: array.data.map(change) });
const orthogonal = (label, size) => toF32(qr(toF64(gaussian(label, size, size))).q);

testOnBackends("SpinQuant's gradients match PyTorch's through a quantized model", async (backend) => {
  const recorded = await recordedGradients("spinquant");
  using model = await open("llama-biased");
  using spool = new Spool(backend, tempFolder(), { device: 0, memory: 0 });
  const hadamards = { onlineHadamards: { r3: false, r4: false }, seed: 0 };
  const objective = await NextTokenLoss.prepare(backend, { model, scheme: SCHEME }, hadamards, spool);
  const windows = range(2).map((i) => Int32Array.from(rowsOf(recorded.windows, i, i + 1).data));
  const { loss, gradients } = await objective.evaluate(Object.values(underPrefix("rotation.", recorded)), windows);
  assertNear([loss], recorded.loss.data, 1e-5);
  assert.equal(gradients.length, 3);
  gradients.forEach(({ data }, i) => assertNear(data, recorded[`gradient.${i}`].data, 1e-4, `rotation ${i}`));
});

testOnBackends("SpinQuant's gradients match finite differences, with LayerNorm, R3 and R4", async (backend) => {
  using model = await open("gpt2");
  const { hidden, headSize, vocabulary } = model.decoder;
  await using cpu = createCpuBackend();
  using spools = new DisposableStack();
  const [tested, measured] = await Array.fromAsync([backend, cpu], (device) => {
    const spool = spools.use(new Spool(device, tempFolder(), { device: Infinity, memory: 0 }));
    return NextTokenLoss.prepare(
      device,
      { model, scheme: {} },
      { onlineHadamards: { r3: true, r4: true }, seed: 0 },
      spool,
    );
  });
  const windows = [Int32Array.from(new Random(0).sample(vocabulary, 10))];
  const matrices = [hidden, headSize, headSize].map((size, i) => orthogonal(`rotation ${i}`, size));
  const { gradients } = await tested.evaluate(matrices, windows);
  for (const [i, matrix] of matrices.entries()) {
    const loss = async (moved) => (await measured.evaluate(matrices.with(i, moved), windows)).loss;
    await assertSlopes(loss, matrix, gradients[i], `rotation ${i}`);
  }
});

Deno.test("a Cayley step solves its implicit equation, with the gradient clipped and the step capped", async () => {
  await using backend = createCpuBackend();
  const x = orthogonal("start", 12);
  for (const [size, rate] of [[0.01, 0.5], [10, 0.5], [10, 100]]) {
    const g = changed(gaussian("gradient", 12, 12), (value) => size * value);
    const [y] = (await cayleyStep(backend, [x], [g], rate)).map(toF64);
    const v = changed(toF64(g), (value) => -value / Math.max(1, Math.sqrt(dot(g, g))) / 2);
    const w = addScaled(product(v, flip(toF64(x))), product(toF64(x), flip(v)), -1);
    const norm = Math.max(...range(12).map((i) => rowsOf(w, i, i + 1).data.reduce((sum, e) => sum + Math.abs(e), 0)));
    const move = changed(product(w, addScaled(y, toF64(x), 1)), (value) => value * Math.min(rate, 1 / norm) / 2);
    assertNear(addScaled(y, toF64(x), -1).data, move.data, 5e-3, `${size}, ${rate}`);
    assert(squaredNorm(addScaled(product(y, flip(y)), identity(12), -1)) < 1e-10);
  }
});

testOnBackends("the Whip loss's gradient through QR matches PyTorch's and finite differences", async (backend) => {
  const { free, rows, loss, gradient } = await recordedGradients("whip");
  const at = (z) => whipGradient(backend, z, { windows: [rowsOf(rows, 0, 8), rowsOf(rows, 8, 20)], divisor: 20 });
  const found = await at(free);
  assertNear([found.loss], loss.data, 1e-5);
  assertNear(found.gradient.data, gradient.data, 1e-4);
  await assertSlopes(async (z) => (await at(z)).loss, free, found.gradient, "free", { step: 2e-3, tolerance: 1e-2 });
  assert.equal(await at(changed(free, () => 0)), undefined);
});

/** Calls `use` with OmniQuant's loss for a tiny model's first block. */
async function withBlockError(backend, name, scheme, format, arrays, use) {
  using model = await open(name);
  using weights = await loadBlock(backend, { model, scheme: {} }, 0);
  using positions = loadPositions(backend, model.decoder, arrays.input.shape[0]);
  using pair = uploadAll(backend, arrays);
  const block = { decoder: model.decoder, layer: 0, weights, scheme, positions };
  return await use((parameters) => blockError(backend, block, format && new IntegerGrid(format), parameters, pair));
}

testOnBackends("OmniQuant's gradients match PyTorch's through a quantized block", async (backend) => {
  for (const symmetric of [true, false]) {
    const recorded = await recordedGradients(`omniquant-${symmetric ? "" : "a"}symmetric`);
    const format = { bits: 4, symmetric, groupSize: null };
    const { input, target } = recorded;
    await withBlockError(backend, "gpt2", SCHEME, format, { input, target }, async (errorAt) => {
      const { loss, gradients } = await errorAt(underPrefix("parameter.", recorded));
      assertNear([loss], recorded.loss.data, 1e-5);
      assert.equal(Object.keys(gradients).length, 19);
      for (const name in gradients) assertNear(gradients[name].data, recorded[`gradient.${name}`].data, 2e-3, name);
    });
  }
});

testOnBackends(
  "without quantizers OmniQuant's loss is flat, by finite differences and by its gradients",
  async (backend) => {
    const arrays = { input: gaussian("input", 10, 48), target: gaussian("target", 10, 48) };
    const shapes = { qkv: [48], mlp: [48], o: [1, 16], key: [1, 10] };
    const randomTransform = (label) =>
      Object.fromEntries(
        Object.entries(shapes).flatMap(([site, shape]) => [
          [`${site}.scale`, changed(gaussian(label + site, ...shape), (value) => Math.exp(value / 2))],
          ...(site === "key" ? [] : [[`${site}.shift`, gaussian(site + label, ...shape)]]),
        ]),
      );
    await withBlockError(backend, "phi3", {}, undefined, arrays, async (errorAt) => {
      const here = await errorAt(randomTransform("here"));
      const there = await errorAt(randomTransform("there"));
      assertNear([here.loss], [there.loss], 1e-5);
      for (const [name, gradient] of Object.entries(here.gradients)) assert(dot(gradient, gradient) < 1e-10, name);
    });
  },
);

testOnBackends(
  "the gradient of OmniQuant's clipping matches finite differences where rounding is slight",
  async (backend) => {
    const arrays = { input: gaussian("input", 10, 36), target: gaussian("target", 10, 36) };
    const format = { bits: 14, symmetric: true, groupSize: 20 };
    using model = await open("gpt2");
    const parameters = {};
    for (const linear of ["q", "k", "v", "o", "up", "down"]) {
      const { shape } = initialClipping(model.shapes.get(`blocks.0.${linear}.weight`), new IntegerGrid(format)).upper;
      for (const name of [`${linear}.upper`, `${linear}.lower`]) parameters[name] = gaussian(name, ...shape);
    }
    parameters["mlp.scale"] = changed(gaussian("scale", 36), (value) => Math.exp(value / 4));
    const { gradients } = await withBlockError(backend, "gpt2", {}, format, arrays, (errorAt) => errorAt(parameters));
    await using cpu = createCpuBackend();
    await withBlockError(cpu, "gpt2", {}, format, arrays, async (errorAt) => {
      for (const name of ["v.upper", "down.lower", "mlp.scale"]) {
        const loss = async (moved) => (await errorAt({ ...parameters, [name]: moved })).loss;
        await assertSlopes(loss, parameters[name], gradients[name], name, { step: 5e-3, tolerance: 0.05 });
      }
    });
  },
);

testOnBackends(
  "the stored codes are the weights that OmniQuant trained with, also in ragged groups",
  async (backend) => {
    const weight = gaussian("weight", 6, 25);
    for (
      const format of [{ bits: 4, symmetric: true, groupSize: null }, { bits: 3, symmetric: false, groupSize: 10 }]
    ) {
      const grid = new IntegerGrid(format);
      const clipping = mapValues(initialClipping(weight.shape, grid), ({ shape }, side) => gaussian(side, ...shape));
      const { values } = await compute(
        backend,
        (g, put) => clipAndRound(g, put(weight), mapValues(clipping, put), grid),
      );
      const codes = await quantizeWeight(backend, weight, clipping, grid);
      using stored = await codes.grid.values(backend, codes);
      assertNear((await backend.download(stored)).data, values.data, 1e-3);
      assert(codes.scales.scales.data.every((scale) => Math.f16round(scale) === scale));
    }
  },
);

testOnBackends("SGD with momentum and Adam take PyTorch's steps", async (backend) => {
  const { start, gradients, sgd, adam } = await recordedGradients("optimizers");
  let sgdState = { free: start, velocity: changed(start, () => 0) };
  let adamState = startAdam({ x: start });
  for (const step of range(3)) {
    const gradient = { ...rowsOf(gradients, step, step + 1), shape: start.shape };
    sgdState = await momentumStep(backend, sgdState, gradient, 0.1);
    adamState = await adamStep(backend, adamState, { x: gradient }, step + 1, () => ({ learningRate: 0.1 }));
  }
  assertNear(sgdState.free.data, sgd.data, 1e-6);
  assertNear(parametersOf(adamState).x.data, adam.data, 1e-6);
});

testOnBackends("Adam gives each parameter its own learning rate and minimum", async (backend) => {
  const ones = { data: Float32Array.of(1, 1), shape: [2] };
  const gradient = { data: Float32Array.of(3, -3), shape: [2] };
  const rules = { slow: { learningRate: 0.1 }, bounded: { learningRate: 2, minimum: 0.25 } };
  const start = startAdam({ slow: ones, bounded: ones });
  const state = await adamStep(backend, start, { slow: gradient, bounded: gradient }, 1, (name) => rules[name]);
  // Adam's first step moves each entry by the learning rate, against the sign of its gradient.
  assertNear(parametersOf(state).slow.data, [0.9, 1.1], 1e-5);
  assertNear(parametersOf(state).bounded.data, [0.25, 3], 1e-5);
});
