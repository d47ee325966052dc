/**
 * A rotated LayerNorm model, made fit for LayerNorm again.
 *
 * fold centres the stream and turns it by R1, after which it is orthogonal to R1 · 1 and no longer to 1: a stock
 * LayerNorm would subtract a mean that belongs there. One reflection P that takes R1 · 1 to ±1 centres it again, and
 * then LayerNorm is the RMSNorm that eval ran. P changes every weight, so this is for unquantized ones only.
 */
import { type Matrix, type NdArray, rowsOf, toF32 } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { type Decoder, linearTensor, type Model } from "../../models/decoder.ts";
import { applyRotation, type Rotation } from "../../models/rotations/rotation.ts";
import { foldLayer } from "../../models/transforms/folding.ts";
import type { Transform } from "../../models/transforms/transform.ts";
import { ROTATIONS } from "../../stages/complete/artifact.ts";
import { type FinishedRun, type Obstacle, type PlannedRun, USE_ONNX } from "./format.ts";

/** Which axis of a tensor is the stream. A vector's only axis counts as its last. */
function streamAxis(decoder: Decoder, name: string): "first" | "last" | undefined {
  const found = linearTensor(decoder, name);
  if (!found) return ["embedding", "positions", "head.weight"].includes(name) ? "last" : undefined;
  if (found.site.feeds === "stream") return found.part === "weight" ? "first" : "last";
  return found.site.producer.kind === "norm" && found.part === "weight" ? "last" : undefined;
}

/** What keeps a rotated LayerNorm model out of a stock architecture. */
export async function layerNormObstacle(subject: PlannedRun, quantized: boolean): Promise<Obstacle> {
  if (!subject.rotated || subject.checkpoint.decoder.norm !== "layer") return false;
  if (!quantized && subject.run.options.weights === "omniquant") {
    const cause = "OmniQuant gives the rotated norms new gains, which only RMSNorm can take";
    return { cause, fix: `another --weights, --rotation none, or ${USE_ONNX}` };
  }
  const cause = quantized
    ? "A rotated stream needs RMSNorm, and its consumers give this family LayerNorm"
    : !(await biasBeforeGain(subject.checkpoint)).data.every(Number.isFinite) &&
      "The last norm has a gain of 0 beside a bias, which a rotated head cannot carry";
  return cause && { cause, fix: `--rotation none, or ${USE_ONNX}` };
}

/** The run's model, reflected, with the head's bias back in the last norm. */
export async function restoreLayerNorm(
  { run, checkpoint }: PlannedRun,
  { network, rotations }: FinishedRun,
): Promise<Model> {
  const { model, model: { decoder } } = network;
  // P would not pass through a gain.
  const gained = model.shapes.keys().some((name) => name.endsWith(".gain"));
  if (network.quantized || !rotations || gained) {
    throw new InputError(`This run's model needs RMSNorm, and ${decoder.family} has LayerNorm: use ${USE_ONNX}.`);
  }
  const r1 = await ROTATIONS.read(rotations, "r1");
  const reflection = await centringReflection(r1, decoder.hidden);
  const reflectRows = async ({ data, shape }: NdArray): Promise<NdArray> => {
    const weight = { data, shape: [data.length / decoder.hidden, decoder.hidden] };
    return { data: (await foldLayer(run.backend, { weight }, { inputs: [reflection] })).weight.data, shape };
  };
  // The head is W · gain · R1ᵀ, so it turns R1 (bias / gain) into its own bias, W · bias.
  const normBias = await reflectRows(toF32(await applyRotation(r1, await biasBeforeGain(checkpoint))));
  const shapes = new Map(model.shapes).set("norm.bias", normBias.shape);
  shapes.delete("head.bias");
  return {
    decoder: { ...decoder, norm: "layer" },
    dtype: "f32",
    shapes,
    async read(name, rows): Promise<NdArray> {
      const axis = streamAxis(decoder, name);
      if (axis === "last" && shapes.get(name)!.length === 2) return await reflectRows(await model.read(name, rows));
      let whole = name === "norm.bias" ? normBias : await model.read(name);
      if (axis === "last") whole = await reflectRows(whole);
      if (axis === "first") {
        whole = (await foldLayer(run.backend, { weight: whole }, { outputs: [reflection] })).weight;
      }
      return rows ? rowsOf(whole, ...rows) : whole;
    },
  };
}

/** bias / gain of the last norm. */
async function biasBeforeGain(model: Model): Promise<Matrix> {
  const [gain, { data, shape }] = [await model.read("norm.gain"), await model.read("norm.bias")];
  return { data: Float64Array.from(data, (bias, i) => (bias === 0 ? 0 : bias / gain.data[i])), shape };
}

/** I − 2 v vᵀ / vᵀv with v = R1 · 1 ± 1, the sign being the one that cannot cancel. */
async function centringReflection(r1: Rotation, width: number): Promise<Transform> {
  const { data: turned } = await applyRotation(r1, { data: new Float64Array(width).fill(1), shape: [width] });
  const sign = turned.reduce((sum, value) => sum + value) < 0 ? -1 : 1;
  const v = turned.map((value) => value + sign);
  const factor = -2 / v.reduce((sum, value) => sum + value * value, 0);
  const shape = [1, width];
  return { read: toF32({ data: v, shape }), write: toF32({ data: v.map((value) => factor * value), shape }) };
}
