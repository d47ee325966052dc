/**
 * Checks the losses that choose a GGUF file's types against the truth. It measures them as `--preset q4_k_m` does, on
 * the model's own text. Then it rounds one tensor at a time, and measures the real KL divergence on another text.
 *
 *     deno run -A --no-check tests/oracle/type_losses.ts MODEL TEXT [TYPE] [SEED] [STORE]
 */
import { range, rowsOf } from "../../base/array.ts";
import { terminalReporter } from "../../mod.ts";
import { openFolded } from "../../stages/fold/artifact.ts";
import { execute } from "../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../tasks/pipeline/prepare.ts";
import { rankCorrelation, trueLossMeter } from "../support/true_losses.ts";

const [model, text, type = "Q4_K", seed = "0", store = ".thinquant"] = Deno.args;
const SIZES = { samples: 32, seqLen: 512, evalWindows: 2 };

const options = { model, preset: "q4_k_m", eval: [text], seed: Number(seed), store, ...SIZES };
await using prepared = await prepare(options, "eval", terminalReporter());
const { steps, stages, scores, run } = prepared;
const artifacts = await execute({ ...prepared, steps: steps.slice(0, steps.indexOf(stages.gptq)) });
const losses = artifacts.get(stages.gptq.needs.losses).summary;

using balanced = await openFolded(artifacts.get(stages.fold));
const windows = range(SIZES.evalWindows).map((window) => rowsOf(scores[0].text.tokens, window, window + 1).data);
const trueLoss = await trueLossMeter(run.backend, balanced, windows);
const predicted = [];
const real = [];
for (const [tensor, byType] of Object.entries(losses)) {
  predicted.push(byType[type]);
  real.push(await trueLoss(tensor, type));
  console.log(tensor.padEnd(32), predicted.at(-1).toExponential(2), real.at(-1).toExponential(2));
}
const correlation = rankCorrelation(predicted, real);
console.log(`Spearman's rank correlation over ${real.length} tensors: ${correlation.toFixed(3)}`);
Deno.exitCode = correlation > 0.8 ? 0 : 1;
