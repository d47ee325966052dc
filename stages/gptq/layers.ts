/**
 * Rounds the layers that read a site. Layers on the same grid are stacked and rounded as one weight. That is faster,
 * and gives them one global scale in NVFP4, which vLLM needs because it fuses them.
 */
import { discard } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { activationQuantizerOf } from "../../models/grids/activations.ts";
import { type Grid, type QuantizedWeight, sliceOutputs } from "../../models/grids/grid.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import type { Linear, Site } from "../../models/sites.ts";
import { dampingOf, refinementAt, roundsByBlocks } from "../recipe.ts";
import { blockGptq } from "./block_gptq.ts";
import { descend, type Descent } from "./descent.ts";
import { type Factored, factorHessian, gptq } from "./gptq.ts";
import { blendImportance } from "./guides.ts";
import type { InputStatistics } from "./input_statistics.ts";
import type { RoundingJob } from "./job.ts";
import { refit } from "./refit.ts";
import { roundWithRowFeedback, type RowFeedback } from "./row_feedback.ts";
import { addWeightPrior } from "./weight_prior.ts";

/** Layers of one site that are rounded as one weight, with any guide that the backward pass has for them. */
interface LayerGroup {
  readonly grid: Grid;
  readonly linears: readonly Linear[];
  readonly importance?: ArrayLike<number>;
  readonly rowFeedback?: RowFeedback;
}

/** Rounds the layers of one site by the recipe's method and the `statistics` of their input. It may free the Hessian. */
export async function roundSite(
  job: RoundingJob,
  site: Site,
  originals: Tensors,
  statistics: InputStatistics,
  prefix: string,
): Promise<QuantizedBlock> {
  const { backend, recipe } = job.run;
  const groups = groupLayers(job, site, prefix);
  const byBlocks = roundsByBlocks(recipe, groups[0].grid);
  const minDamping = dampingOf(recipe, site.width, statistics.expertTokens);
  const { hessian } = statistics;
  const { weightPrior, sweeps } = refinementAt(recipe, site);
  if (hessian && weightPrior > 0) {
    const weights = site.linears.map(({ name }) => originals[`${name}.weight`]);
    await addWeightPrior(
      backend,
      hessian,
      weights,
      weightPrior,
      recipe.int8.channelwiseSums ? "int8Channelwise" : "f32",
    );
  }
  const factor = async (): Promise<Factored | undefined> => {
    const importance = byBlocks ? jointImportance(groups) : undefined;
    const runLength = Math.max(...groups.map(({ grid }) => grid.runLength ?? 1));
    const options = { byBlocks, runLength, importance };
    return hessian && await factorHessian(backend, hessian, minDamping, options);
  };
  // GPTAQ overwrites the factor, so it needs a new one for each group. Only the narrow sites have several groups.
  const refactors = recipe.rounding.method === "gptaq" && groups.length > 1;
  using firstFactor = await factor();
  if (firstFactor) warnIfSingular(job, prefix + site.name, firstFactor, minDamping);
  const descent = hessian && sweeps > 0 ? { ...firstFactor!, hessian, sweeps } : undefined;
  if (!refactors && !descent) hessian?.[Symbol.dispose]();

  const quantized: QuantizedBlock = {};
  for (const [i, group] of groups.entries()) {
    const { linears } = group;
    using newFactor = refactors && i > 0 ? await factor() : undefined;
    const factored = newFactor ?? firstFactor;
    using copies = new DisposableStack();
    const weight = await stack(backend, copies, originals, linears, "weight");
    const bias = statistics.means && await stack(backend, copies, originals, linears, "bias");
    const rounded = factored
      ? await roundByMethod(job, { weight, bias }, group, factored, statistics, descent)
      : await searchAndRound(backend, weight, group);
    Object.assign(quantized, unstack(withInputScale(job, rounded, statistics.bound), linears));
  }
  return quantized;
}

async function roundByMethod(
  { run: { backend, recipe } }: RoundingJob,
  layer: { weight: Tensor; bias?: Tensor },
  group: LayerGroup,
  factoredHessian: Factored,
  statistics: InputStatistics,
  descent: Descent | undefined,
): Promise<QuantizedWeight> {
  const { grid, rowFeedback } = group;
  // The Hessian's diagonal has seen more tokens than the backward pass, but none of the gradients.
  const importance = group.importance
    ? blendImportance([factoredHessian.importance, group.importance], 0)
    : factoredHessian.importance;
  const factored = { ...factoredHessian, importance };
  switch (recipe.rounding.method) {
    case "refit":
      return await refit(backend, layer, grid, factored, statistics, recipe.rounding.refit, rowFeedback);
    case "rtn":
    case "search":
      return await searchAndRound(backend, layer.weight, { ...group, importance });
    default:
      return await roundWithRowFeedback(backend, layer.weight, rowFeedback, async (rows) => {
        const rounded = roundsByBlocks(recipe, grid)
          ? await blockGptq(backend, rows, grid, factored)
          : await gptq(backend, rows, grid, factored, statistics.drift);
        return await descend(backend, rows, rounded, descent);
      });
  }
}

/** Searches for a weight's scales, and takes each element to its nearest level. No error passes between columns. */
function searchAndRound(backend: Backend, weight: Tensor, group: LayerGroup): Promise<QuantizedWeight> {
  const { grid, importance, rowFeedback } = group;
  return roundWithRowFeedback(backend, weight, rowFeedback, async (rows) => {
    const scales = await grid.fit(backend, rows, { importance });
    return await grid.round(backend, rows, scales, { importance });
  });
}

/** Adds the static scale of the layer's input, if calibration has found a `bound` for one. */
function withInputScale({ run }: RoundingJob, weight: QuantizedWeight, bound: number | undefined): QuantizedWeight {
  if (bound === undefined) return weight;
  const scale = activationQuantizerOf(run.recipe.scheme.floats!).inputScaleFor!(bound);
  return { ...weight, inputScale: { data: Float32Array.of(scale), shape: [1] } };
}

function warnIfSingular({ run }: RoundingJob, site: string, factored: Factored, minDamping: number): void {
  const { damping, deadChannels } = factored;
  const wasRaised = damping > minDamping;
  if (!wasRaised && deadChannels === 0) return;
  run.reporter.warn(
    `The Hessian of ${site} is singular${deadChannels > 0 ? ` (${deadChannels} dead channels)` : ""}: ` +
      `going on with damping ${wasRaised ? "raised to " : ""}${Number(damping.toPrecision(3))}.`,
  );
}

/** Groups a site's layers by their grid. A layer with feedback between its rows is a group of its own. */
function groupLayers({ gridFor, guides }: RoundingJob, site: Site, prefix: string): LayerGroup[] {
  const tensorOf = ({ name }: Linear): string => `${prefix}${name}.weight`;
  const groupOf = (linear: Linear): object =>
    guides(tensorOf(linear))?.rowFeedback ? linear : gridFor(tensorOf(linear));
  return [...Map.groupBy(site.linears, groupOf).values()].map((linears) => {
    const found = linears.flatMap((linear) => guides(tensorOf(linear)) ?? []);
    return {
      grid: gridFor(tensorOf(linears[0])),
      linears,
      importance: jointImportance(found),
      rowFeedback: found.at(0)?.rowFeedback,
    };
  });
}

/** The mean importance of the inputs of some layers, as far as the backward pass has measured it. */
function jointImportance(layers: readonly Pick<LayerGroup, "importance">[]): Float32Array | undefined {
  const measured = layers.map(({ importance }) => importance).filter((importance) => importance !== undefined);
  return measured.length > 0 ? blendImportance(measured, 0) : undefined;
}

/** The weights or the biases of some layers, one above the other. The result lives as long as `copies`. */
async function stack(
  backend: Backend,
  copies: DisposableStack,
  tensors: Tensors,
  linears: readonly Linear[],
  part: "weight" | "bias",
): Promise<Tensor> {
  const parts = linears.map(({ name }) => tensors[`${name}.${part}`]);
  return parts.length === 1 ? parts[0] : copies.use(await evaluate(backend, (graph) => graph.concat(parts, 0)));
}

/** Cuts a stacked weight into its layers again, and frees its codes. */
function unstack(weight: QuantizedWeight, linears: readonly Linear[]): QuantizedBlock {
  if (linears.length === 1) return { [linears[0].name]: weight };
  const layers: QuantizedBlock = {};
  let start = 0;
  for (const { name, outputs } of linears) {
    layers[name] = sliceOutputs(weight, start, start + outputs);
    start += outputs;
  }
  discard(weight.codes);
  return layers;
}
