import { sumOf } from "../../base/array.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { madeBy } from "../../models/sites.ts";
import { activeWeights, linearWeights, normCount, widestSite } from "../../models/sizes.ts";
import { isLossesStep } from "../../stages/keys.ts";
import type { Recipe } from "../../stages/recipe.ts";
import { neededSteps, type Step } from "../../workflow/graph.ts";
import type { Expected } from "../../workflow/pace.ts";
import type { Prepared } from "./prepare.ts";

/** The stages whose time a GPU does not shorten. */
const ON_HOST = ["solve", "fold"];

/** The operations per second that a pass through the blocks reaches on this many cores, going by two of an AMD EPYC. */
export function operationsPerSecond(threads: number): number {
  return 145e9 * threads;
}

/** The int8 time of each step that is `due`, as if it ran on the CPU. */
export function expectedSteps({ run, scores, tasks }: Prepared, due: readonly Step[]): Expected[] {
  const { model: { decoder }, recipe, backend, machine } = run;
  const scored = new Map<Step, number>();
  for (const { dense, quantized, text } of scores) {
    for (const step of [dense, quantized]) {
      for (const part of [step, ...shardsOf(step)]) scored.set(part, text.tokens.data.length);
    }
  }
  for (const { dense, quantized, task } of tasks) {
    // An item's options share their context, which is read once.
    const tokens = sumOf(
      task.items,
      ({ options }) => options[0].tokens.length + sumOf(options.slice(1), (o) => o.scored),
    );
    for (const step of [dense, quantized]) scored.set(step, tokens);
  }
  return due.filter((step) => step.shard || shardsOf(step).length === 0).map((step) => ({
    stage: step.stage,
    seconds: estimateOperations(isLossesStep(step) ? "losses" : step.stage, decoder, recipe, scored.get(step) ?? 0) /
      (step.shard?.count ?? 1) /
      operationsPerSecond(machine.processor.threads),
    fixed: backend.name !== "cpu" && ON_HOST.includes(step.stage),
  }));
}

function shardsOf(step: Step): Step[] {
  return neededSteps(step).filter(({ shard }) => shard);
}

/** A stage's int8 cost on the CPU, in operations. `scored` is the number of tokens that an eval reads. */
export function estimateOperations(stage: string, decoder: Decoder, recipe: Recipe, scored: number): number {
  const { hidden, vocabulary } = decoder;
  const sites = sitesByBlock(decoder).flat();
  const { calibrationWindows: samples, windowLength: seqLen, rotation, rounding: { method: weights } } = recipe;
  const [linear, tokens] = [linearWeights(decoder), samples * seqLen];
  // Per token: a pass through the blocks, the head, and the Hessians of all sites.
  const pass = 2 * activeWeights(decoder) + 2 * seqLen * sumOf(madeBy("attention", sites), ({ width }) => width);
  const head = 2 * vocabulary * hidden;
  const hessians = sumOf(
    sites,
    ({ width, experts }) => experts ? experts.active * (width ** 2 + experts.product.width ** 2) : width ** 2,
  );
  const solvers: Partial<Record<Recipe["rotation"], number>> = {
    thinquant: 1000 * 100 * hidden * recipe.thinquant.budget ** 2,
    dartquant: recipe.dartquant.epochs * recipe.dartquant.sampleShare * normCount(decoder) * tokens * 4 * hidden ** 2,
    spinquant: recipe.spinquant.steps * recipe.spinquant.batchSize * seqLen * 5 * (pass + head),
  };
  // OmniQuant is two steps of the stage gptq, and each is given half.
  const training = weights === "omniquant" ? recipe.omniquant.epochs * tokens * 5 * pass / 2 : 0;
  const passes = weights === "rtn" || weights === "omniquant" ? 0 : weights === "gptq" ? 1 : 2.5;
  const operations: Record<string, number | undefined> = {
    capture: 1.5 * tokens * pass,
    losses: 3 * tokens * (pass + head) / 8,
    solve: solvers[rotation],
    fold: 5000 * (linear + 2 * vocabulary * hidden),
    gptq: passes * (tokens * (1.3 * pass + hessians) + 3 * hessians * widestSite(decoder)) + 3000 * linear + training,
    eval: scored * (pass + head) + 5000 * linear,
  };
  return operations[stage] ?? 0;
}
