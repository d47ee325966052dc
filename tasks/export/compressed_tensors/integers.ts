/** Writes packed integer weights, perhaps with quantized activations for transformers or with R4 for vLLM. */
import type { NdArray, TypedArray } from "../../../base/array.ts";
import { type Decoder, type FloatType, sitesByBlock } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import { withExpertSites } from "../../../models/sites.ts";
import {
  asCheckpointModel,
  type CheckpointModel,
  isLinearWeight,
  type StoredTensor,
  storedTensors,
} from "../checkpoint_model.ts";
import { integerFormatOf, type Obstacle, type PlannedRun, refuseIfAny, type Writer, type Written } from "../format.ts";
import { transformersUsage } from "../hf.ts";
import { integerRows, joinTransposed, packPadded } from "../integer_rows.ts";
import { type Entry, floatEntry, FLOATS } from "../weight_files.ts";
import { writeCheckpoint } from "../write_checkpoint.ts";
import { groupSizeFor, quantizationConfig } from "./config.ts";
import { missingFeatures, type Needs, TRANSFORMERS, VLLM } from "./consumers.ts";
import { floatTypeOf } from "./float_type.ts";
import { quantizedModules } from "./modules.ts";
import { needsMatrix, r4MatrixEntry, r4Places } from "./r4.ts";

/** The sizes of group that are suggested, the largest first. */
const GROUP_SIZES = [128, 64, 32, 16];

/** Gives the writer, and refuses a grid or an R4 that no consumer can run. */
export function integerWriter(planned: PlannedRun, layout: Layout): Writer {
  const { checkpoint } = planned;
  const format = integerFormatOf(planned, "compressed-tensors")!;
  const needs = needsOf(planned, format);
  const consumers = [TRANSFORMERS, VLLM].filter((consumer) => missingFeatures(consumer, needs).length === 0);
  const obstacles = groupObstacles(checkpoint.decoder, layout, format);
  if (consumers.length === 0) {
    obstacles.push({
      cause: `Only vLLM runs R4, and it has no standard kernel for ${missingFeatures(VLLM, needs).join(" or ")}`,
      fix: { online: "none" },
    });
  }
  refuseIfAny("compressed-tensors", obstacles);

  const places = needs.r4 ? r4Places(checkpoint.decoder) : [];
  const storesR4 = places.length > 0 && needsMatrix(places[0]);
  const r4Type = storesR4 ? "random-hadamard" : "hadamard";
  return async (folder, finished) => {
    const { dtype, note: floatTypeNote } = await floatTypeOf(planned, finished.network);
    const model = await asCheckpointModel(planned, finished, places.map(({ core }) => core));
    const { decoder } = model;
    const tensors = storedTensors(model, layout);
    const entries = tensors.map((tensor) =>
      isLinearWeight(decoder, tensor.parts[0])
        ? packedEntry(model, tensor, format, dtype)
        : floatEntry(model, tensor, dtype)
    );
    if (storesR4) entries.push(r4MatrixEntry(places[0], tensors, dtype));
    const { config, notes } = await writeCheckpoint(folder, planned, finished, { entries, dtype, tied: decoder.tied });

    notes.push(...consumerNotes(planned, format, needs, storesR4 ? places[0].site.width : undefined));
    if (floatTypeNote) notes.push(floatTypeNote);
    const { scheme } = finished.network;
    const quantization = quantizationConfig({ decoder, layout, format, scheme, r4: needs.r4 ? r4Type : undefined });
    return {
      config: { ...config, quantization_config: quantization },
      consumers: consumers.map(({ name }) => name),
      usage: usageOf(planned, needs, dtype),
      notes,
    };
  };
}

function needsOf({ checkpoint, run }: PlannedRun, format: IntegerFormat): Needs {
  const sites = withExpertSites(sitesByBlock(checkpoint.decoder).flat());
  return {
    bits: format.bits,
    zeroPoints: !format.symmetric,
    groups: [...new Set(sites.map(({ width }) => groupSizeFor(format, width)))],
    activations: run.recipe.scheme.activations !== undefined,
    r4: run.recipe.onlineHadamards.r4,
  };
}

/** The config has one group size for a module in all blocks, and one for all layers of the experts. */
function groupObstacles(decoder: Decoder, layout: Layout, format: IntegerFormat): Obstacle[] {
  const modulesByTarget = Map.groupBy(quantizedModules(decoder, layout), ([{ name }]) => name.replace(/\*.*/, "*"));
  for (const [target, modules] of modulesByTarget) {
    const sites = modules.flatMap(([, sites]) => sites);
    const groupSizes = new Set(sites.map(({ width }) => groupSizeFor(format, width)));
    if (groupSizes.size === 1) continue;
    const cause = `It has one size of group for ${target}, whose widths differ`;
    const groupSize = GROUP_SIZES.find((size) => sites.every(({ width }) => width % size === 0));
    return [{ cause, fix: groupSize ? { groupSize } : undefined }];
  }
  return [];
}

/** Notes on which program runs the model, and how. `r4MatrixWidth` is given if R4 is stored as a matrix. */
function consumerNotes({ run }: PlannedRun, format: IntegerFormat, needs: Needs, r4MatrixWidth?: number): string[] {
  const notes: string[] = [];
  const missingInVllm = missingFeatures(VLLM, needs);
  if (missingInVllm.length > 0) {
    notes.push(`Only transformers runs this model: vLLM has no standard kernel for ${missingInVllm.join(" or ")}.`);
  }
  if (needs.r4) {
    notes.push(
      "Only vLLM runs this model, on one GPU. transformers would skip R4, so the config makes it refuse the model.",
    );
  }
  if (r4MatrixWidth) {
    notes.push(
      `R4 is a dense product of width ${r4MatrixWidth} in vLLM, whose fast transform takes only powers of two.`,
    );
  }
  if (needs.groups.some((size) => size !== format.groupSize)) {
    notes.push("Where the group size does not divide a layer's width, scales are repeated over smaller groups.");
  }
  const hasNegativeScales = run.recipe.rounding.method === "refit" && format.symmetric;
  if (missingInVllm.length === 0 && hasNegativeScales && needs.groups.some((size) => size !== null)) {
    notes.push(
      "Some scales are negative, which vLLM's Marlin misreads with 8-bit activations: " +
        "leave VLLM_MARLIN_INPUT_DTYPE unset.",
    );
  }
  return notes;
}

function usageOf(planned: PlannedRun, needs: Needs, dtype: FloatType): Written["usage"] {
  // vLLM runs a float32 model in bfloat16 unless told otherwise, which would round f16 scales again.
  const needsFloat16 = dtype === "f32" && planned.run.options.scales !== "bf16";
  const serve = `vllm serve FOLDER${needsFloat16 ? " --dtype float16" : ""}`;
  if (needs.r4) return { language: "sh", lines: [serve] };
  const runsInVllm = missingFeatures(VLLM, needs).length === 0;
  return runsInVllm ? transformersUsage(planned, `# or: ${serve}`) : transformersUsage(planned);
}

/** A quantized layer's tensors. The library packs each row of codes into 32-bit integers. */
function packedEntry(
  model: CheckpointModel,
  { name, shape, parts }: StoredTensor,
  format: IntegerFormat,
  dtype: FloatType,
): Entry {
  const [outputs, inputs] = shape;
  const groupSize = groupSizeFor(format, inputs) ?? inputs;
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
