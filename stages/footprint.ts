/** Estimates the memory that each stage needs for its work, and so what a budget leaves for hidden states. */
import { sumOf } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { type Decoder, sitesByBlock } from "../models/decoder.ts";
import { perTokenSites, sitesProducedBy, weightsIn, withExpertSites } from "../models/sites.ts";
import { blockWeights, concurrentPassBytes, expertWeights, passBytes } from "../models/sizes.ts";
import type { SpoolCapacity } from "../workflow/spool.ts";
import { type Recipe, refinementAt } from "./recipe.ts";
import type { Run } from "./run.ts";

/** The memory of Deno, ONNX Runtime, the tokenizer, and buffers that wait for reuse or for the garbage collector. */
const BASE_MEMORY = 450 * 2 ** 20;
/** The memory of a GPU's pool of idle buffers, and of its driver. */
const BASE_DEVICE_MEMORY = 1.25 * 2 ** 30;
/** The share of the free memory that is planned with. Allocators round sizes up, and leave gaps. */
const USABLE_SHARE = 0.85;
/** Experts get up to this share of the usable memory. Every window needs them, but its own hidden states only once. */
const EXPERT_SHARE = 0.75;
/** The size of a Hessian's triangular factor, which is stored in bands, as a share of the Hessian's. */
const FACTOR_SHARE = 0.55;
const F32_BYTES = 4;
/** Attention's backward pass holds about six arrays of scores at once, for a chunk of 128 queries. */
const BACKWARD_BYTES_PER_KEY_AND_HEAD = 6 * 128 * F32_BYTES;
/** The next-token loss holds about four arrays of logits at once, for 2048 rows of the head. */
const LOSS_BYTES_PER_TOKEN = 4 * 2048 * F32_BYTES;

/** Bytes of the host's memory and of a GPU's. */
export interface Footprint {
  readonly memory: number;
  readonly deviceMemory: number;
}

/**
 * The least memory that a stage needs, from the model's shapes alone. Without a back end, it is that of a CPU that
 * computes one window at a time.
 */
export function footprintOf(
  stage: string,
  decoder: Decoder,
  recipe: Recipe,
  backend?: Pick<Backend, "lanes" | "capabilities">,
): Footprint {
  const tensors = tensorBytes(stage, decoder, recipe, backend?.lanes);
  // gptq keeps the packed codes of a block's experts on the host until it writes them. Scales add about one bit.
  const packedBits = (recipe.weightFormat?.bits ?? 0) + 1;
  const packedExperts = stage === "gptq" ? expertWeights(decoder) * packedBits / 8 : 0;
  if (!backend?.capabilities.separateMemory) return { memory: BASE_MEMORY + packedExperts + tensors, deviceMemory: 0 };
  // Weights pass through the host's memory on their way to and from the GPU.
  const weightsInTransit = tensors > 0 ? 2 * blockBytes(decoder) : 0;
  const usesStrassen = stage === "capture" && recipe.rotation === "thinquant";
  const deviceMemory = BASE_DEVICE_MEMORY + tensors + (usesStrassen ? strassenBytes(decoder) : 0);
  return { memory: BASE_MEMORY + packedExperts + weightsInTransit, deviceMemory };
}

/** The bytes that the run's current budget leaves a stage for hidden states, and for the `experts` of one block. */
export function roomFor(
  stage: string,
  { backend, budget, model, recipe }: Run,
): SpoolCapacity & { readonly experts: number } {
  const needed = footprintOf(stage, model.decoder, recipe, backend);
  const usable = (place: keyof Footprint): number => USABLE_SHARE * Math.max(0, budget[place] - needed[place]);
  const { separateMemory } = backend.capabilities;
  // A CPU computes in the host's memory, which therefore counts as its device's.
  const onDevice = usable(separateMemory ? "deviceMemory" : "memory");
  const experts = Math.min(EXPERT_SHARE * onDevice, F32_BYTES * expertWeights(model.decoder));
  return {
    device: onDevice - experts,
    memory: separateMemory ? usable("memory") : 0,
    experts,
    onSpill(bytes): void {
      budget.spooledBytes += bytes;
    },
  };
}

function blockBytes(decoder: Decoder): number {
  return F32_BYTES * blockWeights(decoder);
}

/** The bytes of the tensors that a stage computes with. With `lanes`, a CPU works on several windows at once. */
function tensorBytes(stage: string, decoder: Decoder, recipe: Recipe, lanes: Backend["lanes"]): number {
  const block = blockBytes(decoder);
  const pass = passBytes(decoder, recipe.windowLength);
  const inFurtherLanes = (taskBytes: number): number =>
    ((lanes?.concurrentTasks(Infinity, taskBytes) ?? 1) - 1) * taskBytes;
  const visits = pass + inFurtherLanes(concurrentPassBytes(decoder, recipe.windowLength));
  switch (stage) {
    case "capture":
      return block + visits + captureBytes(decoder, recipe);
    case "solve":
      if (recipe.rotation !== "spinquant") return 0;
      return 4 * block + 3 * pass + backwardBytes(decoder, recipe) + LOSS_BYTES_PER_TOKEN * recipe.windowLength;
    case "fold":
      return 2 * block;
    case "gptq": {
      const passes = recipe.rounding.method === "rtn" ? 0 : pass + inFurtherLanes(pass);
      // It holds a block's weights, their codes and their dequantized values, and ONNX Runtime keeps some buffers.
      return 2.5 * block + passes + roundingBytes(decoder, recipe);
    }
    case "eval":
      return 2 * block + visits;
    default:
      return 0;
  }
}

/**
 * The online balance holds a block's covariances. The probe holds its directions, and two copies of the most extreme
 * activation along each.
 */
function captureBytes(decoder: Decoder, { balance, thinquant }: Recipe): number {
  if (balance.mode !== "online") return F32_BYTES * 3 * thinquant.directions * decoder.hidden;
  const covariancesByBlock = sitesByBlock(decoder).map((sites) =>
    sumOf(perTokenSites(sites), ({ width }) => width ** 2)
  );
  return F32_BYTES * 1.5 * Math.max(...covariancesByBlock);
}

/** With Strassen's method, a GPU holds seven sums of the quarters of the gate and of the up projection. */
function strassenBytes(decoder: Decoder): number {
  const mlpInputs = sitesByBlock(decoder).flat().filter(({ feeds }) => feeds === "product");
  return F32_BYTES * 7 / 4 * Math.max(0, ...mlpInputs.map((site) => weightsIn([site])));
}

/** The bytes that training needs to take a whole window backward through attention. */
function backwardBytes(decoder: Decoder, { windowLength }: Recipe): number {
  const heads = sitesProducedBy("attention", sitesByBlock(decoder).flat()).map(({ producer }) => producer.heads);
  return BACKWARD_BYTES_PER_KEY_AND_HEAD * Math.max(0, ...heads) * windowLength;
}

/** The bytes that rounding needs at the site where it needs the most. */
function roundingBytes(decoder: Decoder, recipe: Recipe): number {
  const { method } = recipe.rounding;
  if (method === "omniquant") return 4 * blockBytes(decoder) + backwardBytes(decoder, recipe);
  let peakFloats = 0;
  for (const site of withExpertSites(sitesByBlock(decoder).flat())) {
    const hessian = site.width ** 2;
    const weights = weightsIn([site]);
    // The factor is held first beside its Hessian, and then beside three copies of the weights.
    const factor = FACTOR_SHARE * hessian;
    // Coordinate descent needs the Hessian all along.
    const hasSweeps = refinementAt(recipe, site).sweeps > 0;
    const forGptq = factor + (hasSweeps ? hessian + 3 * weights : Math.max(hessian, 3 * weights));
    // GPTAQ and refit also hold the statistics of the inputs' error.
    const floatsByMethod = {
      rtn: 3 * weights,
      search: 3 * weights,
      gptq: forGptq,
      gptaq: forGptq + hessian + factor,
      refit: forGptq + 2 * (site.feeds === "stream" ? weights : hessian),
    };
    peakFloats = Math.max(peakFloats, floatsByMethod[method]);
  }
  return F32_BYTES * peakFloats;
}
