/** Writes integer weights, perhaps with quantized activations or with Hadamard transforms at inference. */
import type { NdArray, TypedArray } from "../../../base/array.ts";
import { type FloatType, linearTensor } from "../../../models/decoder.ts";
import { type Layout, type LinearModule, moduleOf } from "../../../models/families/layout.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import type { Site } from "../../../models/sites.ts";
import {
  asCheckpointModel,
  type CheckpointModel,
  isLinearWeight,
  type StoredTensor,
  storedTensors,
} from "../checkpoint_model.ts";
import { integerFormatOf, type PlannedRun, type Writer } from "../format.ts";
import { integerRows, joinTransposed, packPadded } from "../integer_rows.ts";
import { type Entry, floatEntry, FLOATS } from "../weight_files.ts";
import { writeCheckpoint } from "../write_checkpoint.ts";
import { type ModuleSettings, quantizationConfig } from "./config.ts";
import { describeConsumers } from "./consumers.ts";
import { floatTypeOf } from "./float_type.ts";
import { groupSizes, quantizedModules } from "./modules.ts";
import type { Needs } from "./needs.ts";
import { needsMatrix, r4Config, r4MatrixEntry, r4Places } from "./r4.ts";

/** What decides the tensors of a quantized layer. */
interface LayerFormat {
  readonly format: IntegerFormat;
  /** The group size to store, or null for whole rows. */
  readonly groupSize: number | null;
  /** The model's float type. */
  readonly dtype: FloatType;
}

/** Gives the writer of a model whose weights are on an integer grid. */
export function integerWriter(planned: PlannedRun, layout: Layout, needs: Needs): Writer {
  const { decoder } = planned.checkpoint;
  const format = integerFormatOf(planned, "compressed-tensors")!;
  const sizes = groupSizes(decoder, layout, format);
  const sitesByModule = quantizedModules(decoder, layout);
  const settingsOf = (module: LinearModule): ModuleSettings => ({
    weights: weightArguments(format, sizes.get(module)!),
    input_activations: activationArguments(needs, sitesByModule.get(module)![0]),
  });
  const places = needs.hadamards ? r4Places(decoder) : [];
  const storesR4 = places.length > 0 && needsMatrix(places[0]);
  const transforms = needs.hadamards ? r4Config(decoder, layout, storesR4) : undefined;
  const quantization = quantizationConfig({
    decoder,
    layout,
    needs,
    packing: "pack-quantized",
    settingsOf,
    transforms,
  });

  return async (folder, finished) => {
    const { dtype, note: floatTypeNote } = await floatTypeOf(planned, finished.network);
    const model = await asCheckpointModel(planned, finished, places.map(({ core }) => core));
    const tensors = storedTensors(model, layout);
    const entries = tensors.map((tensor) => {
      if (!isLinearWeight(decoder, tensor.parts[0])) return floatEntry(model, tensor, dtype);
      const module = moduleOf(layout, linearTensor(decoder, tensor.parts[0])!.linear);
      return packedEntry(model, tensor, { format, groupSize: sizes.get(module)!, dtype });
    });
    if (storesR4) entries.push(r4MatrixEntry(places[0], tensors, dtype));
    const { tied } = model.decoder;
    const { config, notes } = await writeCheckpoint(folder, planned, finished, { entries, dtype, tied });

    if (storesR4) {
      const { width } = places[0].site;
      notes.push(`R4 is a dense product of width ${width} in vLLM, whose fast transform takes only powers of two.`);
    }
    if (sizes.values().some((size) => size !== null && size !== format.groupSize)) {
      notes.push("Where the group size does not divide a layer's width, scales are repeated over smaller groups.");
    }
    if (floatTypeNote) notes.push(floatTypeNote);
    // vLLM runs a float32 model in bfloat16 unless told otherwise, which would round f16 scales again.
    const needsFloat16 = dtype === "f32" && planned.run.options.scales !== "bf16";
    const described = describeConsumers(planned, needs, needsFloat16 ? "f16" : undefined);
    return {
      ...described,
      config: { ...config, quantization_config: quantization },
      notes: [...described.notes, ...notes],
    };
  };
}

function weightArguments({ bits, symmetric }: IntegerFormat, groupSize: number | null): object {
  const strategy = groupSize === null ? "channel" : "group";
  return { num_bits: bits, type: "int", symmetric, strategy, group_size: groupSize };
}

/** Describes our activation quantizer. It has one range for each token, and after attention one for each head. */
function activationArguments({ activations }: Needs, { producer }: Site): object | null {
  if (!activations) return null;
  const ranges = producer.kind === "attention"
    ? { strategy: "group", group_size: producer.headSize }
    : { strategy: "token" };
  return { num_bits: activations.bits, type: "int", symmetric: false, dynamic: true, ...ranges };
}

/** A quantized layer's tensors. The library packs each row of codes into 32-bit integers. */
function packedEntry(
  model: CheckpointModel,
  { name, shape, parts }: StoredTensor,
  { format, groupSize: storedGroupSize, dtype }: LayerFormat,
): Entry {
  const [outputs, inputs] = shape;
  const groupSize = storedGroupSize ?? inputs;
  const groups = inputs / groupSize;
  const int32sFor = (codes: number): number => Math.ceil(codes * format.bits / 32);
  const pack = (codes: NdArray<Int8Array>): NdArray<Int32Array> => {
    const [rows, width] = codes.shape;
    const bytes = packPadded(codes, format.bits, 4 * int32sFor(width));
    return { data: new Int32Array(bytes.data.buffer), shape: [rows, int32sFor(width)] };
  };
  const layout: Record<string, Entry["layout"][string]> = {
    [`${name}_packed`]: { dtype: "I32", shape: [outputs, int32sFor(inputs)] },
    [`${name}_scale`]: { dtype: FLOATS[dtype].stored, shape: [outputs, groups] },
    [`${name}_shape`]: { dtype: "I64", shape: [2] },
  };
  if (!format.symmetric) layout[`${name}_zero_point`] = { dtype: "I32", shape: [int32sFor(outputs), groups] };
  return {
    layout,
    async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
      const weights = await Array.fromAsync(parts, async (part) => (await model.quantized(part))!);
      const { codes, scales, zeros } = integerRows(weights, groupSize);
      yield [`${name}_packed`, pack(codes)];
      yield [`${name}_scale`, scales];
      yield [`${name}_shape`, { data: BigInt64Array.from(shape, BigInt), shape: [2] }];
      // Zero points are packed along the outputs.
      if (!format.symmetric) yield [`${name}_zero_point`, joinTransposed([pack(joinTransposed([zeros]))])];
    },
  };
}
