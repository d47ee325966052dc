/** NVFP4, MXFP4 and FP8 as compressed-tensors stores and describes them. */
import { type NdArray, range, type TypedArray } from "../../../base/array.ts";
import { E4M3, listLevels } from "../../../kernels/levels.ts";
import type { FloatType } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import { FLOAT_GRIDS, type FloatGridName } from "../../../models/grids/floats.ts";
import type { PlannedRun, Writer } from "../format.ts";
import { transformersUsage } from "../hf.ts";
import { joinTransposed } from "../integer_rows.ts";
import {
  asCheckpointModel,
  type CheckpointModel,
  isLinearWeight,
  type StoredTensor,
  storedTensors,
  untyingNotes,
} from "../stock.ts";
import { towerEntries, towerNotes } from "../towers.ts";
import { configFor, type Entry, floatEntry, FLOATS, writeShards } from "../weight_files.ts";
import { TRANSFORMERS, VLLM } from "./consumers.ts";
import { ignoredModules } from "./modules.ts";

const FP4 = { num_bits: 4, type: "float", symmetric: true };
const FP8 = { num_bits: 8, type: "float", symmetric: true };
const NVFP4 = { ...FP4, strategy: "tensor_group", group_size: 16, scale_dtype: "torch.float8_e4m3fn" };
const MXFP4 = { ...FP4, strategy: "group", group_size: 32, scale_dtype: "torch.uint8" };

/** The library's schemes of these names, by which vLLM picks its kernels. */
const SCHEMES = {
  nvfp4: { format: "nvfp4-pack-quantized", weights: NVFP4, activations: { ...NVFP4, dynamic: "local" } },
  mxfp4: { format: "mxfp4-pack-quantized", weights: MXFP4, activations: { ...MXFP4, dynamic: true } },
  fp8: {
    format: "float-quantized",
    weights: { ...FP8, strategy: "channel" },
    activations: { ...FP8, strategy: "token", dynamic: true },
  },
};

const E4M3_BYTES = new Map(listLevels(E4M3).filter((level) => level >= 0).map((level, byte) => [level, byte]));

/** Writes a model whose weights are on a float `grid`, and perhaps its activations too. */
export function floatWriter(subject: PlannedRun, layout: Layout, grid: FloatGridName): Writer {
  const { checkpoint: { config, dtype }, run: { reporter } } = subject;
  return async (folder, made) => {
    const [model, activations] = [await asCheckpointModel(subject, made), made.network.scheme.floats !== undefined];
    const entries = storedTensors(model, layout).map((tensor) =>
      isLinearWeight(model.decoder, tensor.parts[0])
        ? floatGridEntry(model, tensor, grid, activations, dtype)
        : floatEntry(model, tensor, dtype)
    );
    await writeShards(folder, [...entries, ...await towerEntries(subject, made)], reporter);
    const [{ tied }, ignore] = [model.decoder, ignoredModules(model.decoder, layout)];
    return {
      config: { ...configFor(config, dtype, tied), quantization_config: floatConfig(grid, activations, ignore) },
      consumers: [TRANSFORMERS.name, VLLM.name],
      usage: transformersUsage(subject, "# or: vllm serve FOLDER"),
      notes: [
        ...untyingNotes(subject, tied, FLOATS[dtype].bytes),
        ...towerNotes(subject, true),
        ...(activations ? ["On a GPU without this float type, vLLM leaves the activations unquantized."] : []),
        ...(!activations && grid === "mxfp4"
          ? ["On a GPU with this float type, vLLM rounds the activations too, which the scores leave out."]
          : []),
      ],
    };
  };
}

function floatConfig(grid: FloatGridName, quantizesActivations: boolean, ignore: string[]): object {
  const { format, weights, activations } = SCHEMES[grid];
  const group = {
    targets: ["Linear"],
    format,
    weights: { ...weights, dynamic: false },
    input_activations: quantizesActivations ? activations : null,
  };
  return {
    quant_method: "compressed-tensors",
    format,
    quantization_status: "compressed",
    ignore,
    kv_cache_scheme: null,
    config_groups: { group_0: group },
  };
}

/** A layer's tensors. Layers that read one site were rounded as one, so they share the global scales, as vLLM needs. */
function floatGridEntry(
  model: CheckpointModel,
  { name, shape, parts }: StoredTensor,
  grid: FloatGridName,
  quantizesActivations: boolean,
  dtype: FloatType,
): Entry {
  const [[outputs, inputs], { group }] = [shape, FLOAT_GRIDS[grid]];
  const [ofWeight, ofInput] = [`${name}_global_scale`, name.replace(/weight$/, "input_global_scale")];
  const globals = grid === "nvfp4" ? [ofWeight, ...(quantizesActivations ? [ofInput] : [])] : [];
  const codesName = group ? `${name}_packed` : name;
  const scaleType = ({ nvfp4: "F8_E4M3", mxfp4: "U8", fp8: FLOATS[dtype].stored } as const)[grid];
  return {
    layout: {
      [codesName]: group ? { dtype: "U8", shape: [outputs, inputs / 2] } : { dtype: "F8_E4M3", shape },
      [`${name}_scale`]: { dtype: scaleType, shape: [outputs, inputs / (group ?? inputs)] },
      ...Object.fromEntries(globals.map((name) => [name, { dtype: "F32", shape: [1] }])),
    },
    async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
      const weights = await Array.fromAsync(parts, async (part) => (await model.quantized(part))!);
      const [{ scales: { global }, inputScale }] = weights;
      yield [codesName, signAndMagnitude(joinTransposed(weights.map(({ codes }) => codes)), group ? 4 : 8)];
      const scales = joinTransposed(weights.map(({ scales }) => scales.scales));
      const byteOf = (scale: number): number =>
        global ? E4M3_BYTES.get(scale * global.data[0])! : 127 + Math.round(Math.log2(scale));
      yield [`${name}_scale`, group ? { ...scales, data: new Uint8Array(scales.data.map(byteOf)) } : scales];
      if (globals.includes(ofWeight)) yield [ofWeight, { data: global.data.slice(0, 1), shape: [1] }];
      if (globals.includes(ofInput)) yield [ofInput, inputScale!];
    },
  };
}

/** A float's bits are its sign and then its code's magnitude. Of two in a byte, the first is the lower. */
function signAndMagnitude({ data: codes, shape: [rows] }: NdArray<Int8Array>, bits: 4 | 8): NdArray<Uint8Array> {
  const byCode = Uint8Array.from(range(256), (byte) => byte < 128 ? byte : (256 - byte) | 1 << (bits - 1));
  const data = new Uint8Array(codes.length * bits / 8);
  if (bits === 8) { for (let i = 0; i < data.length; i++) data[i] = byCode[codes[i] & 255]; }
  else for (let i = 0; i < data.length; i++) data[i] = byCode[codes[2 * i] & 255] | byCode[codes[2 * i + 1] & 255] << 4;
  return { data, shape: [rows, data.length / rows] };
}
