/** Where `--arithmetic int8` applies. */
import type { Tensors } from "../kernels/tensor.ts";
import { adopt } from "../kernels/transfer.ts";
import { EXPERT_ROWS } from "../models/block.ts";
import { sitesOf } from "../models/decoder.ts";
import { loadBlock, sampleExpertRows } from "../models/network.ts";
import { int8Weights } from "../models/int8.ts";
import { expertsIn } from "../models/sites.ts";
import { r1Place } from "../models/transforms/places.ts";
import { parseBits } from "../workflow/options/schema.ts";
import { roomFor } from "./footprint.ts";
import type { Run } from "./run.ts";

/** Narrower products are no faster in integers, and have too few channels to spread an outlier over. */
const LEAST_WIDTH = 256;
/** Beside more bits than these, the noise of 8-bit products would count. */
const MOST_BITS = 4;

/** What a step adds to its options if its products may be int8. It is empty otherwise, as in the first release. */
export interface Arithmetic {
  readonly arithmetic?: "int8";
}

/** For capture, which mixes the inputs itself, and finds only what later steps average or rank. */
export function captureArithmetic({ options: { arithmetic }, model: { decoder } }: Run): Arithmetic {
  return arithmetic === "int8" && decoder.hidden >= LEAST_WIDTH ? { arithmetic } : {};
}

/** For gptq, which needs its inputs mixed. To follow the dense model, it also needs the activations' noise to hide in. */
export function roundingArithmetic(run: Run): Arithmetic {
  const { rotation, rotations, balance, online, bits, weights: method } = run.options;
  const { weights = 16, activations = 16 } = parseBits(bits);
  const turned = (rotation !== "none" || rotations !== null) && r1Place(run.model.decoder, online) !== "nowhere";
  const mixed = online.includes("r4") && (balance === "online" || turned);
  return mixed && Math.max(weights, method === "gptq" ? 0 : activations) <= MOST_BITS ? captureArithmetic(run) : {};
}

/** Whether such a step multiplies in 8 bits on this device. */
export function usesInt8({ backend }: Run, { arithmetic }: Arithmetic): boolean {
  return arithmetic === "int8" && backend.capabilities.fastInt8;
}

/** A block of the user's model as capture multiplies by it. */
export async function loadDenseBlock(run: Run, layer: number): Promise<Tensors> {
  const { backend, model } = run;
  const weights = await loadBlock(backend, { model, scheme: {} }, layer, roomFor("capture", run).experts);
  const routed = expertsIn(sitesOf(model.decoder, layer));
  if (routed) weights[EXPERT_ROWS] = adopt(backend, await sampleExpertRows(model, layer, routed));
  const sites = usesInt8(run, captureArithmetic(run)) ? sitesOf(model.decoder, layer) : [];
  return Object.assign(weights, await int8Weights(backend, sites, weights, { hadamard: true }));
}
