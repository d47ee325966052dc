import { join } from "node:path";
import { OnnxBuilder } from "../../../kernels/cpu/onnx_builder.ts";
import { textConfig } from "../../../models/families/nested.ts";
import { type UnusualPart, unusualParts } from "../../../models/parts.ts";
import { integerFormatOf, type PlannedRun, refuseIfAny, type Writer } from "../format.ts";
import { isTied, untyingNotes } from "../stock.ts";
import { towerNotes } from "../towers.ts";
import { configFor, FLOATS } from "../weight_files.ts";
import { DataFile } from "./data_file.ts";
import { DecoderGraph } from "./graph.ts";
import { BLOCKS, storedBits } from "./matmul_nbits.ts";

/** By the bits of the stored weights: the `dtype` of transformers.js, and the file that it looks for. */
const NAMES = {
  4: { dtype: "q4", file: "model_q4.onnx" },
  8: { dtype: "q8", file: "model_quantized.onnx" },
  32: { dtype: "fp32", file: "model.onnx" },
} as const;

const TRACED: readonly UnusualPart[] = ["norms after branches", "multipliers"];

/** The whole graph, with every transform and quantizer that runs at inference. */
export function onnx(subject: PlannedRun): Writer {
  const { checkpoint, run: { reporter } } = subject;
  const format = integerFormatOf(subject, "onnx");
  const lacking = unusualParts(checkpoint.decoder).filter((part) => !TRACED.includes(part));
  refuseIfAny("onnx", [
    lacking.length > 0 &&
    { cause: `Its graph is not written for ${lacking.join(" or ")}`, fix: "--preset portable with --format gguf" },
    (format?.groupSize ?? 0) % BLOCKS.smallest !== 0 && {
      cause: `MatMulNBits has a scale for every ${BLOCKS.smallest} inputs at the least, not ${format!.groupSize}`,
      fix: `a --group-size that ${BLOCKS.smallest} divides`,
    },
  ]);
  const { dtype, file } = NAMES[format ? storedBits(format.bits) : 32];
  return async (folder, { network }) => {
    const { model, model: { decoder }, scheme } = network;
    const path = join(folder, "onnx", file);
    await Deno.mkdir(join(folder, "onnx"));
    const builder = new OnnxBuilder();
    const tied = await isTied(model);
    using progress = reporter.progress("export", decoder.layers);
    using data = await DataFile.create(builder, `${path}_data`);
    await new DecoderGraph(builder, data, network).build(tied, progress);
    await Deno.writeFile(path, builder.encode());
    const notes = [
      ...untyingNotes(subject, tied, FLOATS[model.dtype].bytes),
      ...towerNotes(subject, false),
      (scheme.activations || scheme.kv) &&
      "The graph rounds activations or the KV cache as eval did, but holds them as f32: that saves no time or memory.",
      decoder.rope?.long &&
      `RoPE changes once a sequence passes ${decoder.rope.long.after} tokens. Rebuild the cache at that point.`,
    ];
    const alone = { ...textConfig(checkpoint.config), model_type: decoder.family };
    return {
      config: {
        ...configFor(alone, "f32", tied),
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
      notes: notes.filter((note) => typeof note === "string"),
    };
  };
}
