/** The checkpoints of the compressed-tensors library, which transformers and vLLM load. */
import type { NdArray, TypedArray } from "../../../base/array.ts";
import { type Decoder, type FloatType, sitesByBlock } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import { isFloatGrid } from "../../../models/grids/floats.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import { unusualParts } from "../../../models/parts.ts";
import { applyHadamard, hadamardCore } from "../../../models/rotations/hadamard.ts";
import { r4Sites, type Site, withExpertSites } from "../../../models/sites.ts";
import { parseBits } from "../../../workflow/options/schema.ts";
import {
  integerFormatOf,
  type Obstacle,
  onlineObstacles,
  type PlannedRun,
  quantizerObstacle,
  refuseIfAny,
  USE_ONNX,
  type Writer,
} from "../format.ts";
import { transformersUsage } from "../hf.ts";
import { integerRows, joinTransposed, packPadded } from "../integer_rows.ts";
import {
  asCheckpointModel,
  type CheckpointModel,
  isLinearWeight,
  type StoredTensor,
  storedTensors,
  untyingNotes,
} from "../stock.ts";
import { towerEntries, towerNotes, towerObstacle } from "../towers.ts";
import { configFor, diagonalPieces, type Entry, floatEntry, FLOATS, writeShards } from "../weight_files.ts";
import { groupSizeFor, quantizationConfig, R4_MATRIX } from "./config.ts";
import { lacksOf, TRANSFORMERS, VLLM } from "./consumers.ts";
import { floatTypeOf } from "./float_type.ts";
import { floatWriter } from "./floats.ts";
import { packedLayout, quantizedModules } from "./modules.ts";

/** FP4 or FP8; or packed integer weights, with quantized activations for transformers or with R4 for vLLM. */
export function compressedTensors(subject: PlannedRun): Writer {
  const { checkpoint, run: { options, reporter } } = subject;
  const layout = packedLayout(checkpoint);
  refuseIfAny("compressed-tensors", obstacles(subject, layout));
  if (isFloatGrid(options.grid)) return floatWriter(subject, layout, options.grid);
  const [format, r4] = [integerFormatOf(subject, "compressed-tensors")!, options.online === "r4"];
  const widths = withExpertSites(sitesByBlock(checkpoint.decoder).flat()).map(({ width }) => width);
  const groups = [...new Set(widths.map((width) => groupSizeFor(format, width)))];
  const activations = parseBits(options.bits).activations !== undefined;
  const needs = { bits: format.bits, zeroPoints: !format.symmetric, groups, activations, r4 };
  const consumers = [TRANSFORMERS, VLLM].filter((consumer) => lacksOf(consumer, needs).length === 0);
  const [inVllm, vllmLacks] = [consumers.includes(VLLM), lacksOf(VLLM, needs).join(" or ")];
  refuseIfAny("compressed-tensors", [
    groupObstacle(checkpoint.decoder, layout, format),
    consumers.length === 0 && {
      cause: `Only vLLM runs R4, and it has no standard kernel for ${vllmLacks}`,
      fix: `--online none, --bits w4 with a --group-size of 32, 64 or 128 that divides each width, or ${USE_ONNX}`,
    },
  ]);
  return async (folder, made) => {
    const { dtype, note } = await floatTypeOf(subject, made.network);
    const mixed = r4 ? r4Places(checkpoint.decoder) : [];
    const model = await asCheckpointModel(
      subject,
      made,
      mixed.map(({ block, site }) => `${block}online.${site.name}.core`),
    );
    const { tied } = model.decoder;
    const { scheme } = made.network;
    const tensors = storedTensors(model, layout);
    const entries = tensors.map((tensor) =>
      isLinearWeight(model.decoder, tensor.parts[0])
        ? packedEntry(model, tensor, format, dtype)
        : floatEntry(model, tensor, dtype)
    );
    const width = mixed.at(0)?.site.width;
    const dense = width !== undefined && hadamardCore(width).core !== undefined;
    if (dense) {
      const { name } = tensors.find(({ parts }) => parts[0] === `${mixed[0].reader}weight`)!;
      entries.push(r4Entry(name.replace(/weight$/, R4_MATRIX), width, dtype));
    }
    await writeShards(folder, [...entries, ...await towerEntries(subject, made)], reporter);

    const notes = [
      ...untyingNotes(subject, tied, FLOATS[dtype].bytes),
      ...towerNotes(subject, true),
      !inVllm && `Only transformers runs this model: vLLM has no standard kernel for ${vllmLacks}.`,
      r4 &&
      "Only vLLM runs this model, on one GPU. transformers would skip R4, so the config makes it refuse the model.",
      dense &&
      `R4 is a dense product of width ${width} in vLLM, whose fast transform takes only powers of two.`,
      groups.some((size) => size !== format.groupSize) &&
      "Where the group size does not divide a layer's width, scales are repeated over smaller groups.",
      inVllm && options.weights === "refit" && format.symmetric && groups.some((size) => size !== null) &&
      "Some scales are negative, which vLLM's Marlin misreads with 8-bit activations: leave VLLM_MARLIN_INPUT_DTYPE unset.",
      note,
    ];
    // vLLM takes a float32 model down to bfloat16.
    const serve = `vllm serve FOLDER${dtype === "f32" && options.scales !== "bf16" ? " --dtype float16" : ""}`;
    return {
      config: {
        ...configFor(checkpoint.config, dtype, tied),
        quantization_config: quantizationConfig({
          decoder: model.decoder,
          layout,
          format,
          scheme,
          r4: r4 ? (dense ? "random-hadamard" : "hadamard") : undefined,
        }),
      },
      consumers: consumers.map(({ name }) => name),
      usage: r4
        ? { language: "sh", lines: [serve] }
        : transformersUsage(subject, ...(inVllm ? [`# or: ${serve}`] : [])),
      notes: notes.filter((note) => typeof note === "string"),
    };
  };
}

function obstacles(subject: PlannedRun, layout: Layout): Obstacle[] {
  const { checkpoint: { decoder, shapes }, run: { options } } = subject;
  if (layout.linears.some(({ transposed }) => transposed)) {
    const cause = `The library packs only Linear modules, and ${decoder.family} has Conv1D`;
    return [{ cause, fix: `--format gguf, or ${USE_ONNX}` }];
  }
  if (layout.linears.some(({ stacked }) => stacked)) {
    const cause =
      `The library packs only Linear modules, and transformers loads ${decoder.family}'s experts only as stacks`;
    if (sitesByBlock(decoder).flat().some(({ experts }) => experts)) return [{ cause, fix: "--format gguf" }];
  }
  const { weights, activations } = parseBits(options.bits);
  const [r4, mixed] = [options.online.includes("r4"), r4Places(decoder)];
  return [
    ...onlineObstacles(subject, { r4: !isFloatGrid(options.grid) }),
    quantizerObstacle(subject, { activations: true }),
    towerObstacle(subject),
    ...expertObstacles(subject),
    activations !== undefined && !isFloatGrid(options.grid) &&
    unusualParts(decoder).includes("heads of several sizes") &&
    { cause: "It has one size of head for the activations before o", fix: `--bits w${weights ?? 4}` },
    !weights && { cause: `--bits ${options.bits} leaves the weights as they are`, fix: "--bits w4, or --format hf" },
    activations !== undefined &&
    (options.clipTails || [options.clip, options.headClip, options.downClip].some((clip) => (clip ?? 1) !== 1)) && {
      cause: "Its activation quantizer does not clip",
      fix: `--clip 1 --head-clip 1 --down-clip 1${options.clipTails ? " --no-clip-tails" : ""}, or ${USE_ONNX}`,
    },
    activations !== undefined && r4 && {
      cause: "Only vLLM runs R4, and only transformers runs asymmetric activations",
      fix: `--online none, --bits w${weights ?? 4}, or ${USE_ONNX}`,
    },
    r4 && mixed.some(({ reader }) => shapes.has(`${reader}bias`)) &&
    { cause: "vLLM runs R4 only before a layer without a bias", fix: `--online none, or ${USE_ONNX}` },
    r4 &&
    mixed.some(({ site }) => site.producer.kind !== "product" || !site.folds || site.width !== mixed[0].site.width) &&
    { cause: "It holds one R4, for gated MLPs of one width", fix: `--online none, or ${USE_ONNX}` },
  ];
}

/** transformers unpacks the experts as it loads them, and stacks them into a module that has no quantizer. */
function expertObstacles({ checkpoint: { decoder }, run: { options } }: PlannedRun): Obstacle[] {
  const { weights, activations } = parseBits(options.bits);
  if (!unusualParts(decoder).includes("experts")) return [];
  return [
    activations !== undefined &&
    { cause: "transformers does not quantize the inputs of experts", fix: `--bits w${weights ?? 4}` },
    options.asymmetricWeights &&
    { cause: "transformers does not read the zero points of experts", fix: "--no-asymmetric-weights" },
    options.grid === "nvfp4" &&
    { cause: "transformers does not read the global scales of experts", fix: "--preset mxfp4 with --bits w4" },
    options.online.includes("r4") && { cause: "No consumer runs R4 inside experts", fix: "--online none" },
  ];
}

/** A module has one size of group in all blocks, and an expert in all its layers. */
function groupObstacle(decoder: Decoder, layout: Layout, format: IntegerFormat): Obstacle {
  const kinds = Map.groupBy(quantizedModules(decoder, layout), ([{ name }]) => name.replace(/\*.*/, "*"));
  const uneven = [...kinds].find(([, modules]) =>
    new Set(modules.flatMap(([, sites]) => sites.map(({ width }) => groupSizeFor(format, width)))).size > 1
  );
  return uneven && {
    cause: `It has one size of group for ${uneven[0]}, whose widths differ`,
    fix: "a --group-size that divides each width",
  };
}

/** Each site that R4 mixes, with the prefixes of its block's tensors and of those of the layer that reads it. */
function r4Places(decoder: Decoder): { site: Site; block: string; reader: string }[] {
  return sitesByBlock(decoder).flatMap((sites, layer) =>
    r4Sites(sites).map((site) => ({
      site,
      block: `blocks.${layer}.`,
      reader: `blocks.${layer}.${site.linears[0].name}.`,
    }))
  );
}

function packedEntry(
  model: CheckpointModel,
  { name, shape, parts }: StoredTensor,
  format: IntegerFormat,
  dtype: FloatType,
): Entry {
  const [outputs, inputs] = shape;
  const groupSize = groupSizeFor(format, inputs) ?? inputs;
  const groups = inputs / groupSize;
  const wordsFor = (codes: number): number => Math.ceil(codes * format.bits / 32);
  const pack = (codes: NdArray<Int8Array>): NdArray<Int32Array> => {
    const [rows, words] = [codes.shape[0], wordsFor(codes.shape[1])];
    return { data: new Int32Array(packPadded(codes, format.bits, 4 * words).data.buffer), shape: [rows, words] };
  };
  return {
    layout: {
      [`${name}_packed`]: { dtype: "I32", shape: [outputs, wordsFor(inputs)] },
      [`${name}_scale`]: { dtype: FLOATS[dtype].stored, shape: [outputs, groups] },
      [`${name}_shape`]: { dtype: "I64", shape: [2] },
      ...(!format.symmetric && { [`${name}_zero_point`]: { dtype: "I32", shape: [wordsFor(outputs), groups] } }),
    },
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

/** W such that R4 is x ↦ x W / √width. All layers share it, so it is stored with the first only. */
function r4Entry(name: string, width: number, dtype: FloatType): Entry {
  return {
    layout: { [name]: { dtype: FLOATS[dtype].stored, shape: [width, width] } },
    async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
      const { core } = hadamardCore(width);
      for (const rows of diagonalPieces(width, Math.sqrt(width))) yield [name, applyHadamard(rows, core)];
    },
  };
}
