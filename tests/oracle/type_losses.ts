/**
 * Checks the losses that choose a GGUF file's types against the truth. It measures them as `--preset q4_k_m` does, on
 * the model's own text. Then it rounds one tensor at a time to Q4_K, and measures the real KL divergence on another
 * text. The model may not have experts. ROUNDING is one of these:
 *
 * - `export` rounds as the preset does: by GPTQ, after which a layer's bias cancels the mean error.
 * - `gptq` rounds by plain GPTQ, and leaves the biases as they are.
 * - `nearest` takes each weight to its nearest value.
 *
 *     deno run -A --no-check tests/oracle/type_losses.ts MODEL TEXT ROUNDING [SEED] [STORE]
 */
import { range, rowsOf } from "../../base/array.ts";
import { terminalReporter } from "../../mod.ts";
import { linearTensor } from "../../models/decoder.ts";
import { openFolded } from "../../stages/fold/artifact.ts";
import { openNetwork } from "../../stages/gptq/artifact.ts";
import { gptqStep } from "../../stages/gptq/step.ts";
import { tensorTypesOf } from "../../stages/recipe.ts";
import { execute } from "../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../tasks/pipeline/prepare.ts";
import { nearestValues, rankCorrelation, trueLossMeter } from "../support/true_losses.ts";

const [model, text, rounding, seed = "0", store = ".thinquant"] = Deno.args;
const TYPE = "Q4_K";
const SIZES = { samples: 32, seqLen: 512, evalWindows: 2 };

const weights = rounding === "export" ? "refit" : "gptq";
const options = { model, preset: "q4_k_m", weights, eval: [text], seed: Number(seed), store, ...SIZES };
await using prepared = await prepare(options, "eval", terminalReporter());
const { steps, stages, scores, mixture, run } = prepared;

/** A step that rounds every tensor to `TYPE`. Its key differs from any export's, so it can share their store. */
function uniformStep() {
  const standardTypes = tensorTypesOf(run.recipe);
  const tensorTypes = {
    ...standardTypes,
    tensors: (decoder) =>
      standardTypes.tensors(decoder).map((tensor) => ({ ...tensor, type: standardTypes.named(TYPE) })),
  };
  const allocation = { tensorTypes, tied: run.model.decoder.tied, isMeasured: false };
  // Refit's least-squares step would correct the errors of the other tensors, which are not rounded here.
  const refit = { ...run.recipe.rounding.refit, stepSize: 0 };
  const recipe = { ...run.recipe, rounding: { ...run.recipe.rounding, refit } };
  const step = gptqStep({ ...run, recipe }, run.recipe.weightFormat.grid, {
    fold: stages.fold,
    calibration: mixture,
    losses: stages.gptq.needs.losses,
  }, allocation);
  return { ...step, options: { ...step.options, everyType: TYPE } };
}

/** Gives a function that reads a weight or a bias as GPTQ has left it. */
function gptqValues(network) {
  return async (name, rows) => {
    const place = linearTensor(network.model.decoder, name);
    if (!place) return await network.model.read(name, rows);
    const weight = (await network.quantized(place.layer))[place.linear];
    if (place.part === "bias") return structuredClone(weight.bias) ?? await network.model.read(name, rows);
    using values = await weight.grid.values(run.backend, weight);
    return await run.backend.download(run.backend.rows(values, ...rows));
  };
}

const gptq = rounding === "nearest" ? undefined : uniformStep();
const beforeRounding = steps.slice(0, steps.indexOf(stages.gptq));
const artifacts = await execute({ ...prepared, steps: gptq ? [...beforeRounding, gptq] : beforeRounding });
const losses = artifacts.get(stages.gptq.needs.losses).summary;
using balanced = await openFolded(artifacts.get(stages.fold));
using network = gptq && await openNetwork(run, artifacts.get(stages.fold), artifacts.get(gptq));
const readRounded = network ? gptqValues(network) : nearestValues(run.backend, balanced, TYPE);

const windows = range(SIZES.evalWindows).map((window) => rowsOf(scores[0].text.tokens, window, window + 1).data);
const trueLoss = await trueLossMeter(run.backend, balanced, windows);
const predicted = [];
const real = [];
for (const [tensor, byType] of Object.entries(losses)) {
  predicted.push(byType[TYPE]);
  real.push(await trueLoss(tensor, readRounded));
  console.log(tensor.padEnd(32), predicted.at(-1).toExponential(2), real.at(-1).toExponential(2));
}
const correlation = rankCorrelation(predicted, real);
console.log(`Spearman's rank correlation over ${real.length} tensors: ${correlation.toFixed(3)}`);
Deno.exitCode = correlation > 0.8 ? 0 : 1;
