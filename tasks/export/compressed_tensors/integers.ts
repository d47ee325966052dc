/** Writes integer weights, and describes any integer activations. */
import type { NdArray, TypedArray } from "../../../base/array.ts";
import { type FloatType, linearTensor } from "../../../models/decoder.ts";
import { type Layout, moduleOf } from "../../../models/families/layout.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import { quantizesSite, type Scheme } from "../../../models/scheme.ts";
import type { Site } from "../../../models/sites.ts";
import { type CheckpointModel, inStoredOrder, type StoredTensor } from "../checkpoint_model.ts";
import { integerFormatOf, type PlannedRun } from "../format.ts";
import { type IntegerRows, integerRows, joinTransposed, packPadded } from "../integer_rows.ts";
import { type Entry, FLOATS } from "../weight_files.ts";
import { groupSizes, quantizedModules } from "./modules.ts";
import { isPlainInt8, type Needs } from "./needs.ts";
import type { WeightStorage } from "./weight_storage.ts";

/** What decides the tensors of a quantized layer. */
interface LayerFormat {
  readonly format: IntegerFormat;
  /** The number of inputs for which a scale is stored. */
  readonly groupSize: number;
  /** The model's float type. */
  readonly dtype: FloatType;
}

/** Stores weights on an integer grid. */
export function integerWeights(planned: PlannedRun, layout: Layout, needs: Needs): WeightStorage {
  const { decoder } = planned.checkpoint;
  const format = integerFormatOf(planned, "compressed-tensors")!;
  const sizes = groupSizes(decoder, layout, format);
  const sitesByModule = quantizedModules(decoder, layout);
  const isPlain = isPlainInt8(needs);
  const repeatsScales = sizes.values().some((size) => size !== null && size !== format.groupSize);
  return {
    packing: isPlain ? "int-quantized" : "pack-quantized",
    settingsOf: (module) => ({
      weights: weightArguments(format, sizes.get(module)!),
      input_activations: activationArguments(planned.run.recipe.scheme, sitesByModule.get(module)![0]),
    }),
    entryOf(model, weight, dtype): Entry {
      const module = moduleOf(layout, linearTensor(decoder, weight.parts[0])!.linear);
      const layerFormat = { format, groupSize: sizes.get(module) ?? weight.shape[1], dtype };
      return isPlain ? plainEntry(model, weight, layerFormat) : packedEntry(model, weight, layerFormat);
    },
    notes: repeatsScales
      ? ["Where the group size does not divide a layer's width, scales are repeated over smaller groups."]
      : [],
  };
}

function weightArguments({ bits, symmetric }: IntegerFormat, groupSize: number | null): object {
  const strategy = groupSize === null ? "channel" : "group";
  return { num_bits: bits, type: "int", symmetric, strategy, group_size: groupSize };
}

/** Describes the quantizer of a site. An asymmetric one has a range for each head of attention's output. */
function activationArguments(scheme: Scheme, site: Site): object | null {
  if (!quantizesSite(site, scheme)) return null;
  const { bits, symmetric = false } = scheme.activations!;
  const { producer } = site;
  const groupSize = !symmetric && producer.kind === "attention" ? producer.headSize : scheme.groupSize;
  const ranges = groupSize ? { strategy: "group", group_size: groupSize } : { strategy: "token" };
  return { num_bits: bits, type: "int", symmetric, dynamic: true, ...ranges };
}

async function rowsOf(model: CheckpointModel, tensor: StoredTensor, groupSize: number): Promise<IntegerRows> {
  const weights = await Array.fromAsync(tensor.parts, async (part) => (await model.quantized(part))!);
  const { codes, scales, zeros } = integerRows(weights, groupSize);
  return {
    codes: inStoredOrder(tensor, codes),
    scales: inStoredOrder(tensor, scales),
    zeros: inStoredOrder(tensor, zeros),
  };
}

/** The tensors of a layer in vLLM's W8A8: a byte for each code, and a scale for each row. */
function plainEntry(model: CheckpointModel, tensor: StoredTensor, { groupSize, dtype }: LayerFormat): Entry {
  const { name, shape } = tensor;
  return {
    layout: {
      [name]: { dtype: "I8", shape },
      [`${name}_scale`]: { dtype: FLOATS[dtype].stored, shape: [shape[0], 1] },
    },
    async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
      const { codes, scales } = await rowsOf(model, tensor, groupSize);
      yield [name, codes];
      yield [`${name}_scale`, scales];
    },
  };
}

/** The tensors of any other layer. The library packs each row of codes into 32-bit integers. */
function packedEntry(model: CheckpointModel, tensor: StoredTensor, { format, groupSize, dtype }: LayerFormat): Entry {
  const { name, shape } = tensor;
  const [outputs, inputs] = shape;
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
      const { codes, scales, zeros } = await rowsOf(model, tensor, groupSize);
      yield [`${name}_packed`, pack(codes)];
      yield [`${name}_scale`, scales];
      yield [`${name}_shape`, { data: BigInt64Array.from(shape, BigInt), shape: [2] }];
      // Zero points are packed along the outputs.
      if (!format.symmetric) yield [`${name}_zero_point`, joinTransposed([pack(joinTransposed([zeros]))])];
    },
  };
}
