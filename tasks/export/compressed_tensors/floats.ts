/** Writes weights in a float format such as NVFP4, as its record's `FloatStorage` describes them. */
import { type NdArray, range, type TypedArray } from "../../../base/array.ts";
import { E4M3, listLevels } from "../../../kernels/levels.ts";
import type { FloatType } from "../../../models/decoder.ts";
import { type FloatStorage, hasGlobalScale } from "../../../models/grids/served/compressed_tensors.ts";
import { type CheckpointModel, inStoredOrder, type StoredTensor } from "../checkpoint_model.ts";
import { type PlannedRun, servedWeightsOf } from "../format.ts";
import { joinTransposed } from "../integer_rows.ts";
import { type Entry, FLOATS } from "../weight_files.ts";
import type { WeightStorage } from "./weight_storage.ts";

/** The bits of each E4M3 number that is not negative. They count those numbers in rising order. */
const E4M3_BYTES = new Map(listLevels(E4M3).filter((level) => level >= 0).map((level, byte) => [level, byte]));

/** The exponent of 1 in E8M0, the type that holds only a power of two. */
const E8M0_BIAS = 127;

/** What decides the tensors of a quantized layer. */
interface LayerFormat {
  readonly storage: FloatStorage;
  readonly codeBits: number;
  readonly hasInputScale: boolean;
  /** The model's float type. */
  readonly dtype: FloatType;
}

/** Stores weights in a float format. Any quantized activations are in that format too. */
export function floatWeights(planned: PlannedRun, storage: FloatStorage): WeightStorage {
  const { format } = servedWeightsOf(planned)!;
  const quantizesActivations = planned.run.recipe.scheme.floats !== undefined;
  const hasInputScale = quantizesActivations && format.activations?.inputScaleFor !== undefined;
  const codeBits = format.grid!.bits;
  return {
    packing: storage.packing,
    settingsOf: () => ({
      weights: storage.weightArguments,
      input_activations: quantizesActivations ? storage.activationArguments : null,
    }),
    entryOf: (model, weight, dtype) => layerEntry(model, weight, { storage, codeBits, hasInputScale, dtype }),
    notes: [],
  };
}

/**
 * A layer's tensors. Layers that read one input were rounded as one, so they share the global scales, as vLLM needs.
 */
function layerEntry(model: CheckpointModel, tensor: StoredTensor, format: LayerFormat): Entry {
  const { name, shape, parts } = tensor;
  const { storage, codeBits, hasInputScale, dtype } = format;
  const [outputs, inputs] = shape;
  const groups = inputs / (storage.weightArguments.group_size ?? inputs);
  const isPacked = codeBits === 4;
  const names = {
    codes: isPacked ? `${name}_packed` : name,
    scales: `${name}_scale`,
    globalScale: `${name}_global_scale`,
    inputScale: name.replace(/weight$/, "input_global_scale"),
  };
  const scaleTypes = { e4m3: "F8_E4M3", e8m0: "U8", model: FLOATS[dtype].stored } as const;
  const layout: Record<string, Entry["layout"][string]> = {
    [names.codes]: isPacked ? { dtype: "U8", shape: [outputs, inputs / 2] } : { dtype: "F8_E4M3", shape },
    [names.scales]: { dtype: scaleTypes[storage.scaleType], shape: [outputs, groups] },
  };
  if (hasGlobalScale(storage)) layout[names.globalScale] = { dtype: "F32", shape: [1] };
  if (hasInputScale) layout[names.inputScale] = { dtype: "F32", shape: [1] };
  return {
    layout,
    async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
      const weights = await Array.fromAsync(parts, async (part) => (await model.quantized(part))!);
      const globalScale = hasGlobalScale(storage) ? weights[0].scales.global.data[0] : 1;
      const codes = inStoredOrder(tensor, joinTransposed(weights.map(({ codes }) => codes)));
      yield [names.codes, floatBits(codes, codeBits)];
      const scales = inStoredOrder(tensor, joinTransposed(weights.map(({ scales }) => scales.scales)));
      yield [names.scales, storedScales(scales, storage, globalScale)];
      if (hasGlobalScale(storage)) yield [names.globalScale, { data: Float32Array.of(globalScale), shape: [1] }];
      if (hasInputScale) yield [names.inputScale, weights[0].inputScale!];
    },
  };
}

function storedScales(scales: NdArray, { scaleType }: FloatStorage, globalScale: number): NdArray<TypedArray> {
  if (scaleType === "model") return scales;
  const byteOf = (scale: number): number =>
    scaleType === "e4m3" ? E4M3_BYTES.get(scale * globalScale)! : E8M0_BIAS + Math.round(Math.log2(scale));
  return { ...scales, data: new Uint8Array(scales.data.map(byteOf)) };
}

/**
 * Converts codes to the bits of their floats, which are a sign bit above the code's magnitude. Two floats of 4 bits
 * share a byte, with the first in its low half.
 */
function floatBits({ data: codes, shape: [rows] }: NdArray<Int8Array>, bits: number): NdArray<Uint8Array> {
  const signBit = 1 << (bits - 1);
  const bitsOfCode = Uint8Array.from(range(256), (byte) => byte < 128 ? byte : (256 - byte) | signBit);
  const data = new Uint8Array(codes.length * bits / 8);
  if (bits === 8) {
    for (let i = 0; i < data.length; i++) data[i] = bitsOfCode[codes[i] & 255];
  } else {
    for (let i = 0; i < data.length; i++) {
      data[i] = bitsOfCode[codes[2 * i] & 255] | bitsOfCode[codes[2 * i + 1] & 255] << 4;
    }
  }
  return { data, shape: [rows, data.length / rows] };
}
