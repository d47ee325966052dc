import { basename, join, resolve } from "node:path";
import { sizeOf, sumOf } from "../../../base/array.ts";
import { withPrefix } from "../../../base/records.ts";
import { readGenerationConfig } from "../../../formats/generation_config.ts";
import { ggmlBytes } from "../../../formats/ggml.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import { MIXES, whyUnmeasured } from "../../../models/grids/mixes.ts";
import { mixOf } from "../../../models/grids/registry.ts";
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
import { layerNormObstacle } from "../layer_norm.ts";
import { asCheckpointModel, isLinearWeight, storedTensors, untyingNotes } from "../stock.ts";
import { towerNotes } from "../towers.ts";
import { configFor, FLOATS } from "../weight_files.ts";
import { architectureObstacles, contextOf, layoutOf, sizeMetadata } from "./architecture.ts";
import { ARCHITECTURES } from "./architectures.ts";
import { BLOCK, type GgufTensor, typed, writeGguf } from "./file.ts";
import { samplingOf, templateMetadata } from "./generation.ts";
import { goTemplateOf } from "./go_template.ts";
import { ggufRope } from "./rope.ts";
import { ggufTensor, type Types } from "./tensors.ts";
import { vocabularyOf } from "./vocabulary.ts";

/** llama.cpp's number for a file whose linear layers have a type. */
const FILE_TYPES = { F32: 0, F16: 1, Q4_0: 2, Q8_0: 7, BF16: 32 } as const;

/** One file for llama.cpp, and a Modelfile for Ollama. Our codes and scales become its blocks as they are. */
export async function gguf(subject: PlannedRun): Promise<Writer> {
  const { checkpoint, checkpoint: { decoder }, repository, tokenizer, run: { options, reporter } } = subject;
  const architecture = ARCHITECTURES[decoder.family]!;
  refuseIfAny("gguf", [!architecture && { cause: `It is not written for ${decoder.family} models`, fix: USE_ONNX }]);
  const { ends, settings } = await readGenerationConfig(repository, checkpoint.config, tokenizer);
  const [rope, vocabulary] = [ggufRope(architecture, checkpoint), vocabularyOf(subject, ends)];
  const [context, mix] = [contextOf(architecture, decoder), mixOf(options)];
  const format = mix ? undefined : integerFormatOf(subject, "gguf");
  refuseIfAny("gguf", [
    ...onlineObstacles(subject),
    quantizerObstacle(subject),
    ...(format ? gridObstacles(subject, format) : []),
    await layerNormObstacle(subject, (mix ?? format) !== undefined),
    ...architectureObstacles(architecture, checkpoint),
    !rope && { cause: `llama.cpp's ${architecture.name} does not have this model's RoPE scaling`, fix: USE_ONNX },
    !vocabulary && { cause: "No tokenizer of llama.cpp is known to match this model's", fix: USE_ONNX },
    // A window's last token is only predicted.
    options.seqLen - 1 > context && {
      cause: `llama.cpp lacks the model's sliding window of ${context} tokens, so it differs on longer texts`,
      fix: `--seq-len ${context}, or ${USE_ONNX}`,
    },
  ]);
  const [bits, chat] = [format?.bits, await tokenizer.chat()];
  return async (folder, made) => {
    const model = await asCheckpointModel(subject, made);
    const types: Types = {
      linears: bits === undefined ? FLOATS[model.dtype].stored : bits <= 4 ? "Q4_0" : "Q8_0",
      tables: model.dtype === "bf16" ? "BF16" : "F16",
      mix: made.network.mix,
    };
    const stored = storedTensors(model, layoutOf(architecture, model));
    const tensors = [...rope!.tensors, ...stored.map((tensor) => ggufTensor(architecture, model, tensor, types))];
    const file = mix ? `${nameOf(options.model)}-${mix.toUpperCase()}.gguf` : `model-${types.linears}.gguf`;
    const sampling = samplingOf(settings, context);
    const metadata = {
      "general.architecture": typed.text(architecture.name),
      "general.file_type": typed.count(mix ? MIXES[mix].number : FILE_TYPES[types.linears]),
      "general.quantization_version": typed.count(2),
      "general.quantized_by": typed.text("thinquant"),
      ...withPrefix(`${architecture.name}.`, { ...sizeMetadata(architecture, decoder), ...rope!.metadata }),
      ...sampling.metadata,
      ...vocabulary!.metadata,
      ...templateMetadata(chat),
    };
    using progress = reporter.progress("export", tensors.length);
    await writeGguf(join(folder, file), metadata, tensors, progress);
    const template = goTemplateOf(chat, tokenizer.decode(tokenizer.encode("").slice(0, 1)));
    const lines = [`FROM ./${file}`, ...sampling.parameters, ...(template ? [`TEMPLATE """${template}"""`] : [])];
    await Deno.writeTextFile(join(folder, "Modelfile"), `${lines.join("\n")}\n`);
    const notes = [
      ...vocabulary!.notes,
      ...sampling.notes,
      ...towerNotes(subject, false),
      chat.templates.size > 0 && !template &&
      "The Modelfile cannot hold the chat template. Ollama runs the GGUF file's from version 0.30 on; " +
        "if it picks one of its own, set OLLAMA_GO_TEMPLATE=0.",
      ...untyingNotes(
        subject,
        model.decoder.tied,
        types.mix ? ggmlBytes(types.mix.types["head.weight"], 256) / 256 : 2,
      ),
      mix && `Its tensors' types are ${sharesOf(tensors)}.`,
      mix && whyUnmeasured(decoder),
      !mix && model.dtype === "f32" && "The embeddings and the head are rounded from f32 to f16.",
      context < decoder.context &&
      `llama.cpp lacks the model's sliding window, so the file gives its context as ${context} tokens. Keep to that.`,
      decoder.rope?.long &&
      `llama.cpp takes RoPE's long factors whenever its context size, not the text, passes ${decoder.rope.long.after}.`,
    ];
    return {
      config: configFor(checkpoint.config, model.dtype, model.decoder.tied),
      consumers: ["llama.cpp", "Ollama"],
      usage: {
        language: "sh",
        lines: [
          `llama-server -m FOLDER/${file}`,
          "# or",
          "ollama create my-model -f FOLDER/Modelfile",
          "ollama run my-model",
        ],
      },
      notes: notes.filter((note) => typeof note === "string"),
    };
  };
}

/** The last part of a hub id or a path, in letters that any shell and Modelfile take as they are. */
function nameOf(model: string): string {
  return /\w[\w.-]*/.exec(basename(resolve(model)).replace(/@.*/, "").replace(/[^\w.-]+/g, "-"))?.[0].slice(0, 100) ??
    "model";
}

function sharesOf(tensors: readonly GgufTensor[]): string {
  const count = (some: readonly GgufTensor[]): number => sumOf(some, ({ shape }) => sizeOf(shape));
  return [...Map.groupBy(tensors.filter(({ shape }) => shape.length > 1), ({ type }) => type)]
    .sort(([, a], [, b]) => count(b) - count(a))
    .map(([type, own]) => `${type} for ${(100 * count(own) / count(tensors)).toFixed(1)}%`).join(", ") +
    " of the weights";
}

function gridObstacles({ checkpoint: { decoder, shapes } }: PlannedRun, format: IntegerFormat): Obstacle[] {
  const odd = [...shapes].find(([name, [, inputs]]) => isLinearWeight(decoder, name) && inputs % BLOCK !== 0)?.[1][1];
  return [
    !format.symmetric && { cause: "Q4_0 and Q8_0 have no zero points", fix: "--no-asymmetric-weights" },
    (format.groupSize ?? 0) % BLOCK !== 0 &&
    { cause: `A block of ${BLOCK} weights has one scale`, fix: `a --group-size that ${BLOCK} divides` },
    odd !== undefined && { cause: `The model's width ${odd} is not made of blocks of ${BLOCK}`, fix: USE_ONNX },
  ];
}
