/** What each stage holds besides the windows' hidden states, and so how much of a budget is left for those. */
import { sumOf } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { type Decoder, sitesByBlock } from "../models/decoder.ts";
import { weightsIn, wideSites, withExpertSites } from "../models/sites.ts";
import { blockWeights, expertWeights, passBytes, visitBytes } from "../models/sizes.ts";
import type { Room } from "../workflow/spool.ts";
import type { Recipe } from "./recipe.ts";
import type { Run } from "./run.ts";

/** Deno, ONNX Runtime, the tokenizer, and buffers that wait for reuse or for the collector. */
const BASE_MEMORY = 450 * 2 ** 20;
/** A GPU's pool of idle buffers, and what its driver takes. */
const BASE_DEVICE_MEMORY = 1.25 * 2 ** 30;
/** The share of the rest that hidden states may fill. Allocators round sizes up, and leave gaps. */
const FILL = 0.85;
/** The most of that which experts take. Every window needs them, and its own hidden states only once. */
const EXPERT_SHARE = 0.75;

/** Bytes of the host's memory and of a GPU's. */
export interface Footprint {
  readonly memory: number;
  readonly deviceMemory: number;
}

/** What a stage needs at the least, from the model's shapes alone. Without a back end, on the CPU and in no lanes. */
export function footprintOf(
  stage: string,
  decoder: Decoder,
  recipe: Recipe,
  backend?: Pick<Backend, "lanes" | "capabilities">,
): Footprint {
  const [block, pass] = [4 * blockWeights(decoder), passBytes(decoder, recipe.windowLength)];
  const inLanes = (task: number): number => ((backend?.lanes?.atOnce(Infinity, task) ?? 1) - 1) * task;
  const visits = pass + inLanes(visitBytes(decoder, recipe.windowLength));
  const tensors: Record<string, () => number> = {
    capture: () => block + visits + captureBytes(decoder, recipe),
    solve: () => (recipe.rotation === "spinquant" ? 4 * block + 3 * pass : 0),
    fold: () => 2 * block,
    // The weights, their codes and what stands for those. ONNX Runtime keeps what it needed for a weight besides.
    gptq: () =>
      2.5 * block + (recipe.rounding.method === "rtn" ? 0 : pass + inLanes(pass)) + roundingBytes(decoder, recipe),
    eval: () => 2 * block + visits,
  };
  const bytes = tensors[stage]?.() ?? 0;
  // gptq holds the packed codes of a block's experts, and their scales, until it writes them.
  const packed = stage === "gptq" ? expertWeights(decoder) * ((recipe.weightFormat?.bits ?? 0) + 1) / 8 : 0;
  return backend?.capabilities.separateMemory
    ? { memory: BASE_MEMORY + packed + (bytes && 2 * block), deviceMemory: BASE_DEVICE_MEMORY + bytes }
    : { memory: BASE_MEMORY + packed + bytes, deviceMemory: 0 };
}

/** The room under the run's budget, as that is now, for a stage's hidden states and for one block's `experts`. */
export function roomFor(stage: string, { backend, budget, model, recipe }: Run): Room & { readonly experts: number } {
  const needed = footprintOf(stage, model.decoder, recipe, backend);
  const [memory, device] = (["memory", "deviceMemory"] as const).map((place) =>
    FILL * Math.max(0, budget[place] - needed[place])
  );
  const onSpill = (bytes: number): void => void (budget.spooledBytes += bytes);
  const near = backend.capabilities.separateMemory ? device : memory;
  const experts = Math.min(EXPERT_SHARE * near, 4 * expertWeights(model.decoder));
  return { device: near - experts, memory: backend.capabilities.separateMemory ? memory : 0, experts, onSpill };
}

/** The covariances of the online balance, or else the probe's directions and two copies of its record holders. */
function captureBytes(decoder: Decoder, { balance, thinquant: { directions } }: Recipe): number {
  if (balance.mode !== "online") return 4 * 3 * directions * decoder.hidden;
  return 4 * 1.5 *
    Math.max(...sitesByBlock(decoder).map((sites) => sumOf(wideSites(sites), ({ width }) => width ** 2)));
}

/** At the costliest site: the factor, beside its Hessian and then beside copies of the weights, and the drift of GPTAQ or refit. */
function roundingBytes(decoder: Decoder, { rounding: { method } }: Recipe): number {
  if (method === "omniquant") return 4 * 4 * blockWeights(decoder);
  return 4 * withExpertSites(sitesByBlock(decoder).flat()).reduce((most, site) => {
    const [hessian, weights] = [site.width ** 2, weightsIn([site])];
    const drift = { gptq: 0, gptaq: 1.55 * hessian, refit: 2 * (site.feeds === "stream" ? weights : hessian) };
    return Math.max(
      most,
      method === "rtn" ? 3 * weights : Math.max(1.55 * hessian, 0.55 * hessian + 3 * weights) + drift[method],
    );
  }, 0);
}
