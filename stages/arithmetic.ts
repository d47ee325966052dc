/** The passes over the calibration text that multiply in int8. */
import type { Tensors } from "../kernels/tensor.ts";
import { adopt } from "../kernels/transfer.ts";
import { EXPERT_ROWS } from "../models/block.ts";
import { sitesOf } from "../models/decoder.ts";
import { int8Weights } from "../models/int8.ts";
import { sampleExpertRows } from "../models/expert_rows.ts";
import { loadBlock } from "../models/load_block.ts";
import { expertsIn } from "../models/sites.ts";
import type { WeightsAhead } from "../models/weights_ahead.ts";
import { roomFor } from "./footprint.ts";
import type { Recipe } from "./recipe.ts";
import type { Run } from "./run.ts";

/** Whether a pass multiplies in int8: the recipe must allow it, and it must be faster on this back end. */
export function usesInt8({ backend, recipe }: Run, pass: keyof Recipe["int8"]): boolean {
  return recipe.int8[pass] && backend.capabilities.fastInt8;
}

/** Whether experts multiply in int8 in the passes of the stage gptq. */
export function roundsWithInt8Experts(run: Run): boolean {
  return usesInt8(run, "experts") && (usesInt8(run, "rounding") || usesInt8(run, "hadamardRounding"));
}

/** Loads a block of the user's model for capture, with int8 copies of its weights if capture multiplies by those. */
export async function loadDenseBlock(run: Run, layer: number, weightsAhead?: WeightsAhead): Promise<Tensors> {
  const { backend, model } = run;
  const sites = sitesOf(model.decoder, layer);
  const int8 = usesInt8(run, "capture") && usesInt8(run, "experts");
  const network = { model, scheme: {}, weightsAhead };
  const weights = await loadBlock(backend, network, layer, roomFor("capture", run).experts, { int8 });
  const expertsSite = expertsIn(sites);
  if (expertsSite) weights[EXPERT_ROWS] = adopt(backend, await sampleExpertRows(model, layer, expertsSite));
  const int8Sites = usesInt8(run, "capture") ? sites : [];
  return Object.assign(weights, await int8Weights(backend, int8Sites, weights, { hadamard: true }));
}
