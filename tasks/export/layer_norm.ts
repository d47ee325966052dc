/**
 * Makes a rotated model of a LayerNorm family (GPT-2) run with LayerNorm again.
 *
 * The fold stage centres the residual stream, replaces LayerNorm by RMSNorm, and rotates the stream by R1. The stream
 * is then orthogonal to R1 · 1 rather than to the vector of ones, so LayerNorm would subtract a mean that carries
 * signal. One reflection P that takes R1 · 1 to ±1 centres the stream again, and then LayerNorm equals the RMSNorm that
 * eval ran. P changes every weight, so it can only be applied to a model that is not quantized.
 */
import { type Matrix, type NdArray, rowsOf, toF32 } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { type Decoder, linearTensor, type Model } from "../../models/decoder.ts";
import { applyRotation, type Rotation } from "../../models/rotations/rotation.ts";
import { foldLayer } from "../../models/transforms/folding.ts";
import type { Transform } from "../../models/transforms/transform.ts";
import { ROTATIONS } from "../../stages/complete/artifact.ts";
import type { FinishedRun, Obstacle, PlannedRun } from "./format.ts";

/** Which axis of a tensor runs over the residual stream, if any does. A vector's only axis counts as its last. */
function streamAxis(decoder: Decoder, name: string): "first" | "last" | undefined {
  const linear = linearTensor(decoder, name);
  if (!linear) return ["embedding", "positions", "head.weight"].includes(name) ? "last" : undefined;
  if (linear.site.feeds === "stream") return linear.part === "weight" ? "first" : "last";
  return linear.site.producer.kind === "norm" && linear.part === "weight" ? "last" : undefined;
}

/** The reason, if there is one, why a rotated model of a LayerNorm family cannot get its LayerNorm back. */
export async function layerNormObstacles(
  { rotated, checkpoint, run }: PlannedRun,
  { quantized }: { readonly quantized: boolean },
): Promise<Obstacle[]> {
  if (!rotated || checkpoint.decoder.norm !== "layer") return [];
  const fix = { rotation: "none" } as const;
  if (quantized) {
    return [{ cause: "A rotated stream needs RMSNorm, and its consumers give this family LayerNorm", fix }];
  }
  if (run.options.weights === "omniquant") {
    const cause = "OmniQuant gives the rotated norms new gains, which only RMSNorm can take";
    return [{ cause, fix: { weights: "gptq" } }];
  }
  const bias = await biasBeforeGain(checkpoint);
  if (bias.data.every(Number.isFinite)) return [];
  return [{ cause: "The last norm has a gain of 0 beside a bias, which a rotated head cannot carry", fix }];
}

/** Gives the run's model with the reflection applied, and with the head's bias moved back into the final norm. */
export async function restoreLayerNorm(
  { run, checkpoint }: PlannedRun,
  { network, rotations }: FinishedRun,
): Promise<Model> {
  const { model } = network;
  const { decoder } = model;
  // The reflection does not commute with a norm's gain.
  const hasGains = model.shapes.keys().some((name) => name.endsWith(".gain"));
  if (network.quantized || !rotations || hasGains) {
    throw new InputError(`This run's model needs RMSNorm, and ${decoder.family} has LayerNorm.`);
  }
  const r1 = await ROTATIONS.read(rotations, "r1");
  const reflection = await centringReflection(r1, decoder.hidden);
  const reflectRows = async ({ data, shape }: NdArray): Promise<NdArray> => {
    const weight = { data, shape: [data.length / decoder.hidden, decoder.hidden] };
    const reflected = await foldLayer(run.backend, { weight }, { inputs: [reflection] });
    return { data: reflected.weight.data, shape };
  };
  // The head is W · gain · R1ᵀ, so a norm bias of R1 (bias / gain) adds W · bias to the logits, as the original did.
  const rotatedBias = await applyRotation(r1, await biasBeforeGain(checkpoint));
  const normBias = await reflectRows(toF32(rotatedBias));
  const shapes = new Map(model.shapes).set("norm.bias", normBias.shape);
  shapes.delete("head.bias");
  return {
    decoder: { ...decoder, norm: "layer" },
    dtype: "f32",
    shapes,
    async read(name, rows): Promise<NdArray> {
      const axis = streamAxis(decoder, name);
      if (axis === "last" && shapes.get(name)!.length === 2) return await reflectRows(await model.read(name, rows));
      let tensor = name === "norm.bias" ? normBias : await model.read(name);
      if (axis === "last") tensor = await reflectRows(tensor);
      if (axis === "first") {
        tensor = (await foldLayer(run.backend, { weight: tensor }, { outputs: [reflection] })).weight;
      }
      return rows ? rowsOf(tensor, ...rows) : tensor;
    },
  };
}

/** The final norm's bias, divided by its gain. */
async function biasBeforeGain(model: Model): Promise<Matrix> {
  const gain = await model.read("norm.gain");
  const { data, shape } = await model.read("norm.bias");
  return { data: Float64Array.from(data, (bias, i) => (bias === 0 ? 0 : bias / gain.data[i])), shape };
}

/** The Householder reflection I − 2 v vᵀ / vᵀv with v = R1 · 1 ± 1. The sign is chosen so that v cannot vanish. */
async function centringReflection(r1: Rotation, width: number): Promise<Transform> {
  const { data: rotatedOnes } = await applyRotation(r1, { data: new Float64Array(width).fill(1), shape: [width] });
  const sign = rotatedOnes.reduce((sum, value) => sum + value) < 0 ? -1 : 1;
  const v = rotatedOnes.map((value) => value + sign);
  const factor = -2 / v.reduce((sum, value) => sum + value * value, 0);
  const shape = [1, width];
  return { read: toF32({ data: v, shape }), write: toF32({ data: v.map((value) => factor * value), shape }) };
}
