/** Rounds the layers that read a site. Those on one grid are rounded as one, and so share any scale of a whole weight. */
import { discard, type NdArray } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { adopt, compute, evaluate } from "../../kernels/transfer.ts";
import type { Model } from "../../models/decoder.ts";
import { activationQuantizerOf } from "../../models/grids/floats.ts";
import { type Grid, type QuantizedWeight, sliceOutputs } from "../../models/grids/grid.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import { type BlockNoise, decibels, errorRatio } from "../../models/noise.ts";
import type { Linear, Site } from "../../models/sites.ts";
import { dampingOf } from "../recipe.ts";
import type { Run } from "../run.ts";
import { factorHessian, gptq } from "./gptq.ts";
import type { InputStatistics } from "./input_statistics.ts";
import { refit } from "./refit.ts";

/** A model, and the grid of each of its weights, by the tensor's name. */
export interface Rounding {
  readonly run: Run;
  readonly model: Model;
  gridFor(tensor: string): Grid;
}

/** The layers of some sites, whose tensors start with `prefix`, and the noise of their `weights`. */
export async function roundToNearest(
  rounding: Rounding,
  prefix: string,
  sites: readonly Site[],
): Promise<{ quantized: QuantizedBlock; weights: BlockNoise["weights"] }> {
  const { run: { backend }, model } = rounding;
  const quantized: QuantizedBlock = {};
  const weights: BlockNoise["weights"] = {};
  for (const [grid, linears] of sites.flatMap((site) => byGrid(rounding, site, prefix))) {
    using originals = bundle<string>({});
    for (const { name } of linears) {
      originals[`${name}.weight`] = adopt(backend, await model.read(`${prefix}${name}.weight`));
    }
    using copies = new DisposableStack();
    const weight = await stacked(backend, copies, originals, linears, "weight");
    Object.assign(quantized, apart(await grid.round(backend, weight, await grid.fit(backend, weight)), linears));
    copies.dispose();
    for (const { name } of linears) {
      using rounded = await grid.values(backend, quantized[name]);
      const { ratio } = await compute(
        backend,
        (graph) => ({ ratio: errorRatio(graph, rounded, originals[`${name}.weight`]) }),
      );
      weights[name] = decibels(ratio.data[0], prefix + name);
    }
  }
  return { quantized, weights };
}

/** The layers of one site, by the run's method and their inputs' `statistics`, whose Hessian this uses up. */
export async function roundSite(
  rounding: Rounding,
  site: Site,
  originals: Tensors,
  statistics: InputStatistics,
  prefix: string,
): Promise<QuantizedBlock> {
  const { backend, recipe, reporter } = rounding.run;
  const [groups, quantized, least] = [byGrid(rounding, site, prefix), {}, dampingOf(recipe, site.width)];
  const input = statistics.bound === undefined ? {} : { inputScale: inputScaleOf(rounding.run, statistics.bound) };
  for (const [i, [grid, linears]] of groups.entries()) {
    // GPTAQ uses up a factor, and only the narrow sites have more than one layer.
    using factored = await factorHessian(backend, statistics.hessian, least);
    if (i === groups.length - 1) statistics.hessian[Symbol.dispose]();
    using copies = new DisposableStack();
    const weight = await stacked(backend, copies, originals, linears, "weight");
    const bias = statistics.means && await stacked(backend, copies, originals, linears, "bias");
    const rounded = recipe.rounding.method === "refit"
      ? await refit(backend, { weight, bias }, grid, factored, statistics, recipe.rounding.refit)
      : recipe.rounding.method === "rtn"
      ? await grid.round(backend, weight, await grid.fit(backend, weight, { importance: factored.importance }))
      : await gptq(backend, weight, grid, factored, statistics.drift);
    Object.assign(quantized, apart({ ...rounded, ...input }, linears));
    const { damping, deadChannels: dead } = factored;
    if (i === 0 && (damping > least || dead > 0)) {
      reporter.warn(
        `The Hessian of ${prefix}${site.name} is singular${dead > 0 ? ` (${dead} dead channels)` : ""}: ` +
          `going on with damping ${damping > least ? "raised to " : ""}${damping}.`,
      );
    }
  }
  return quantized;
}

/** The scale that the run's format stores for an input of up to `bound`. */
function inputScaleOf({ recipe }: Run, bound: number): NdArray {
  const scale = activationQuantizerOf(recipe.scheme.floats!).inputScaleFor!(bound);
  return { data: Float32Array.of(scale), shape: [1] };
}

function byGrid({ gridFor }: Rounding, { linears }: Site, prefix: string): [Grid, Linear[]][] {
  return [...Map.groupBy(linears, ({ name }) => gridFor(`${prefix}${name}.weight`))];
}

/** One `part` of some layers, one above the other, for as long as `copies` last. */
async function stacked(
  backend: Backend,
  copies: DisposableStack,
  tensors: Tensors,
  linears: readonly Linear[],
  part: "weight" | "bias",
): Promise<Tensor> {
  const parts = linears.map(({ name }) => tensors[`${name}.${part}`]);
  return parts.length === 1 ? parts[0] : copies.use(await evaluate(backend, (graph) => graph.concat(parts, 0)));
}

function apart(weight: QuantizedWeight, linears: readonly Linear[]): QuantizedBlock {
  if (linears.length === 1) return { [linears[0].name]: weight };
  let end = 0;
  const parts = linears.map(({ name, outputs }) => [name, sliceOutputs(weight, end, end += outputs)]);
  discard(weight.codes);
  return Object.fromEntries(parts);
}
