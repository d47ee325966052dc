/**
 * Rounds the layers that read a site. Layers on the same grid are stacked and rounded as one weight. That is faster,
 * and gives them one global scale in NVFP4, which vLLM needs because it fuses them.
 */
import { discard } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { adopt, compute, evaluate } from "../../kernels/transfer.ts";
import { activationQuantizerOf } from "../../models/grids/activations.ts";
import { type Grid, type QuantizedWeight, sliceOutputs } from "../../models/grids/grid.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import { type BlockNoise, decibels, errorRatio } from "../../models/noise.ts";
import type { Linear, Site } from "../../models/sites.ts";
import { dampingOf } from "../recipe.ts";
import { type Factored, factorHessian, gptq } from "./gptq.ts";
import type { InputStatistics } from "./input_statistics.ts";
import type { RoundingJob } from "./job.ts";
import { refit } from "./refit.ts";

/**
 * Takes the layers of some sites to their nearest levels. Their names in the model start with `prefix`. `noise` is each
 * weight's signal-to-noise ratio.
 */
export async function roundToNearest(
  job: RoundingJob,
  prefix: string,
  sites: readonly Site[],
): Promise<{ quantized: QuantizedBlock; noise: BlockNoise["weights"] }> {
  const { backend } = job.run;
  const quantized: QuantizedBlock = {};
  const noise: BlockNoise["weights"] = {};
  for (const [grid, linears] of sites.flatMap((site) => layersByGrid(job, site, prefix))) {
    using originals = bundle<string>({});
    for (const { name } of linears) {
      originals[`${name}.weight`] = adopt(backend, await job.model.read(`${prefix}${name}.weight`));
    }
    using copies = new DisposableStack();
    const weight = await stack(backend, copies, originals, linears, "weight");
    const scales = await grid.fit(backend, weight);
    Object.assign(quantized, unstack(await grid.round(backend, weight, scales), linears));
    copies.dispose();
    for (const { name } of linears) {
      using rounded = await grid.values(backend, quantized[name]);
      const { ratio } = await compute(
        backend,
        (graph) => ({ ratio: errorRatio(graph, rounded, originals[`${name}.weight`]) }),
      );
      noise[name] = decibels(ratio.data[0], prefix + name);
    }
  }
  return { quantized, noise };
}

/** Rounds the layers of one site by the recipe's method and the `statistics` of their input. It frees the Hessian. */
export async function roundSite(
  job: RoundingJob,
  site: Site,
  originals: Tensors,
  statistics: InputStatistics,
  prefix: string,
): Promise<QuantizedBlock> {
  const { backend, recipe } = job.run;
  const groups = layersByGrid(job, site, prefix);
  const minDamping = dampingOf(recipe, site.width);
  const quantized: QuantizedBlock = {};
  for (const [i, [grid, linears]] of groups.entries()) {
    // GPTAQ overwrites the factor, so each group gets a new one. Only the narrow sites have several groups.
    using factored = await factorHessian(backend, statistics.hessian, minDamping);
    if (i === groups.length - 1) statistics.hessian[Symbol.dispose]();
    using copies = new DisposableStack();
    const weight = await stack(backend, copies, originals, linears, "weight");
    const bias = statistics.means && await stack(backend, copies, originals, linears, "bias");
    const rounded = await roundByMethod(job, { weight, bias }, grid, factored, statistics);
    Object.assign(quantized, unstack(withInputScale(job, rounded, statistics.bound), linears));
    if (i === 0) warnIfSingular(job, prefix + site.name, factored, minDamping);
  }
  return quantized;
}

async function roundByMethod(
  { run: { backend, recipe } }: RoundingJob,
  layer: { weight: Tensor; bias?: Tensor },
  grid: Grid,
  factored: Factored,
  statistics: InputStatistics,
): Promise<QuantizedWeight> {
  switch (recipe.rounding.method) {
    case "refit":
      return await refit(backend, layer, grid, factored, statistics, recipe.rounding.refit);
    case "rtn": {
      const scales = await grid.fit(backend, layer.weight, { importance: factored.importance });
      return await grid.round(backend, layer.weight, scales);
    }
    default:
      return await gptq(backend, layer.weight, grid, factored, statistics.drift);
  }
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
      `going on with damping ${wasRaised ? "raised to " : ""}${damping}.`,
  );
}

function layersByGrid({ gridFor }: RoundingJob, { linears }: Site, prefix: string): [Grid, Linear[]][] {
  return [...Map.groupBy(linears, ({ name }) => gridFor(`${prefix}${name}.weight`))];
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
