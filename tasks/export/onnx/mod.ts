/** `--format onnx`: the whole forward pass as a graph, with every transform and quantizer that runs at inference. */
import { join } from "node:path";
import { OnnxBuilder } from "../../../kernels/cpu/onnx_builder.ts";
import { textConfig, withoutTowers } from "../../../models/families/nested.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import { type UnusualPart, unusualParts } from "../../../models/parts.ts";
import type { ConfigPlan } from "../../pipeline/config_plan.ts";
import { checkpointBytes } from "../../pipeline/model_size.ts";
import {
  integerFormatOf,
  type Obstacle,
  type OutputFormat,
  type PlannedRun,
  refuseIfAny,
  type Writer,
} from "../format.ts";
import { isTied, untyingNotes } from "../checkpoint_model.ts";
import { towerNotes } from "../towers.ts";
import { configFor, FLOATS } from "../weight_files.ts";
import { DataFile } from "./data_file.ts";
import { DecoderGraph } from "./graph.ts";
import { BLOCKS, storedBits, storedBytes } from "./matmul_nbits.ts";

/** By the bits of the stored weights: the `dtype` of transformers.js, and the file that it looks for. */
const NAMES = {
  4: { dtype: "q4", file: "model_q4.onnx" },
  8: { dtype: "q8", file: "model_quantized.onnx" },
  32: { dtype: "fp32", file: "model.onnx" },
} as const;

/** The departures from Llama's block that the graph can express. */
const SUPPORTED_PARTS: readonly UnusualPart[] = ["norms after branches", "multipliers"];

// Of the tokenizer's files, transformers.js reads only tokenizer.json and tokenizer_config.json.
export const onnx: OutputFormat = { writerFor, estimateBytes, mergesTokenizerConfig: true };

/** Gives the writer of an ONNX model, and refuses a run that the graph cannot express. */
function writerFor(planned: PlannedRun): Writer {
  const { checkpoint, run } = planned;
  const format = integerFormatOf(planned, "onnx");
  refuseIfAny("onnx", obstacles(planned, format));
  const { dtype, file } = NAMES[format ? storedBits(format.bits) : 32];
  return async (folder, { network }) => {
    const { model, scheme } = network;
    const { decoder } = model;
    const path = join(folder, "onnx", file);
    await Deno.mkdir(join(folder, "onnx"));
    const builder = new OnnxBuilder();
    const tied = await isTied(model);
    using progress = run.reporter.progress("export", decoder.layers);
    using data = await DataFile.create(builder, `${path}_data`);
    await new DecoderGraph(builder, data, network).build(tied, progress);
    await Deno.writeFile(path, builder.encode());
    const notes = [
      ...untyingNotes(planned, tied, FLOATS[model.dtype].bytes),
      ...towerNotes(planned, { exported: false }),
    ];
    if (scheme.activations || scheme.kv) {
      notes.push(
        "The graph rounds activations or the KV cache as eval did, but holds them as f32: " +
          "that saves no time or memory.",
      );
    }
    const longRope = decoder.rope?.long;
    if (longRope) {
      notes.push(`RoPE changes once a sequence passes ${longRope.after} tokens. Rebuild the cache at that point.`);
    }
    const languageConfig = {
      ...textConfig(checkpoint.config),
      model_type: withoutTowers(checkpoint.config, tied).model_type,
    };
    return {
      config: {
        ...configFor(languageConfig, "f32", tied),
        "transformers.js_config": { dtype, use_external_data_format: true },
      },
      consumers: ["ONNX Runtime", "transformers.js"],
      usage: {
        language: "js",
        lines: [
          'import { pipeline } from "@huggingface/transformers";',
          `const generate = await pipeline("text-generation", "FOLDER", { dtype: "${dtype}" });`,
        ],
      },
      notes,
    };
  };
}

/** The tensors of the transforms at inference are left out. */
function estimateBytes(plan: ConfigPlan): number {
  const format = plan.run.recipe.weightFormat?.grid.uniform;
  return checkpointBytes(plan, format && ((shape) => storedBytes(format, shape)));
}

function obstacles({ checkpoint }: PlannedRun, format: IntegerFormat | undefined): Obstacle[] {
  const obstacles: Obstacle[] = [];
  const unsupported = unusualParts(checkpoint.decoder).filter((part) => !SUPPORTED_PARTS.includes(part));
  if (unsupported.length > 0) {
    obstacles.push({ cause: `Its graph is not written for ${unsupported.join(" or ")}` });
  }
  if (format?.groupSize && format.groupSize % BLOCKS.smallest !== 0) {
    obstacles.push({
      cause: `MatMulNBits has a scale for every ${BLOCKS.smallest} inputs at the least, not ${format.groupSize}`,
      fix: { groupSize: BLOCKS.smallest * Math.ceil(format.groupSize / BLOCKS.smallest) },
    });
  }
  return obstacles;
}
