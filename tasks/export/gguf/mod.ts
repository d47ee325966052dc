/**
 * `--format gguf`: one file for llama.cpp, and a Modelfile for Ollama. The file holds the very weights that eval
 * scored.
 */
import { basename, join, resolve } from "node:path";
import { sizeOf, sumOf } from "../../../base/array.ts";
import { withPrefix } from "../../../base/records.ts";
import type { ChatTemplates } from "../../../formats/chat_templates.ts";
import { readGenerationConfig } from "../../../formats/generation_config.ts";
import type { Decoder, FloatType } from "../../../models/decoder.ts";
import { bytesIn } from "../../../models/grids/block_type.ts";
import { ggmlType } from "../../../models/grids/ggml.ts";
import { writerSettings } from "../../../models/grids/served/format.ts";
import type { GgufSettings } from "../../../models/grids/served/gguf.ts";
import type { ConfigPlan } from "../../pipeline/config_plan.ts";
import { ggufBytes } from "../../pipeline/model_size.ts";
import { asCheckpointModel, type CheckpointModel, storedTensors, untyingNotes } from "../checkpoint_model.ts";
import {
  integerFormatOf,
  type Obstacle,
  onlineObstacles,
  type OutputFormat,
  type PlannedRun,
  quantizerObstacles,
  refusal,
  refuseIfAny,
  servedWeightsOf,
  USE_ONNX,
  type Writer,
  type Written,
} from "../format.ts";
import { layerNormObstacles } from "../layer_norm.ts";
import { towerNotes } from "../towers.ts";
import { configFor } from "../weight_files.ts";
import { type Architecture, architectureObstacles, contextOf, layoutOf, sizeMetadata } from "./architecture.ts";
import { ARCHITECTURES } from "./architectures.ts";
import { FLOAT_TYPES, type GgufTensor, typed, writeGguf } from "./file.ts";
import { type Sampling, samplingOf, templateMetadata } from "./generation.ts";
import { goTemplateOf } from "./go_template.ts";
import { integerBlockObstacles, type IntegerBlockType, integerBlockType } from "./integer_blocks.ts";
import { type GgufRope, ggufRope } from "./rope.ts";
import { ggufTensor, type Quantization } from "./tensors.ts";
import { type Vocabulary, vocabularyOf } from "./vocabulary.ts";

export const gguf: OutputFormat = { writerFor, estimateBytes };

/** All that is known of the file before the run's work. */
interface FilePlan {
  readonly architecture: Architecture;
  readonly rope: GgufRope;
  readonly vocabulary: Vocabulary;
  readonly sampling: Sampling;
  readonly chat: ChatTemplates;
  /** Present if the weights are in one of llama.cpp's file types, such as q4_k_m. */
  readonly served?: GgufSettings;
  /** Present if the weights are on an integer grid. */
  readonly integerType?: IntegerBlockType;
}

async function writerFor(planned: PlannedRun): Promise<Writer> {
  const { checkpoint, tokenizer, run } = planned;
  const plan = await planFile(planned);
  const { architecture, rope, vocabulary, sampling, chat } = plan;
  return async (folder, finished) => {
    const model = await asCheckpointModel(planned, finished);
    const quantization = { allocation: finished.network.typeAllocation, integerType: plan.integerType };
    const stored = storedTensors(model, layoutOf(architecture, model));
    const tensors = [...rope.tensors, ...stored.map((tensor) => ggufTensor(architecture, model, tensor, quantization))];
    const { fileName, fileType } = identityOf(planned, plan, model.dtype);
    const metadata = {
      "general.architecture": typed.text(architecture.name),
      "general.file_type": typed.count(fileType),
      "general.quantization_version": typed.count(2),
      "general.quantized_by": typed.text("thinquant"),
      ...withPrefix(`${architecture.name}.`, { ...sizeMetadata(architecture, checkpoint.decoder), ...rope.metadata }),
      ...sampling.metadata,
      ...vocabulary.metadata,
      ...templateMetadata(chat),
    };
    using progress = run.reporter.progress("export", tensors.length);
    await writeGguf(join(folder, fileName), metadata, tensors, progress);
    const bos = tokenizer.decode(tokenizer.encode("").slice(0, 1));
    const modelfileNotes = await writeModelfile(folder, fileName, plan, bos);
    return {
      config: configFor(checkpoint.config, model.dtype, model.decoder.tied),
      consumers: ["llama.cpp", "Ollama"],
      usage: usageOf(fileName),
      notes: [
        ...vocabulary.notes,
        ...sampling.notes,
        ...towerNotes(planned, { exported: false }),
        ...modelfileNotes,
        ...typeNotes(planned, model, quantization, tensors),
        ...contextNotes(architecture, checkpoint.decoder),
      ],
    };
  };
}

function estimateBytes(plan: ConfigPlan): number {
  const format = plan.run.recipe.weightFormat?.grid.uniform;
  const type = format && integerBlockType(format);
  return ggufBytes(plan, type && ((shape) => sizeOf(shape) * type.blockBytes / type.blockSize));
}

/** Throws an `InputError` that names every obstacle, if llama.cpp would not compute what eval does. */
async function planFile(planned: PlannedRun): Promise<FilePlan> {
  const { checkpoint, repository, tokenizer, run } = planned;
  const { decoder } = checkpoint;
  const architecture = ARCHITECTURES[decoder.family];
  if (!architecture) {
    throw refusal("gguf", [{ cause: `It is not written for ${decoder.family} models`, fix: USE_ONNX }]);
  }
  const { ends, settings } = await readGenerationConfig(repository, checkpoint.config, tokenizer);
  const rope = ggufRope(architecture, checkpoint);
  const vocabulary = vocabularyOf(planned, ends);
  const context = contextOf(architecture, decoder);
  const served = writerSettings<GgufSettings>(servedWeightsOf(planned)?.format, "gguf");
  const integerFormat = served ? undefined : integerFormatOf(planned, "gguf");

  const obstacles: Obstacle[] = [...onlineObstacles(planned), ...quantizerObstacles(planned)];
  if (integerFormat) obstacles.push(...integerBlockObstacles(planned, integerFormat));
  obstacles.push(...await layerNormObstacles(planned, { quantized: run.recipe.weightFormat !== null }));
  obstacles.push(...architectureObstacles(architecture, checkpoint));
  if (!rope) {
    obstacles.push({
      cause: `llama.cpp's ${architecture.name} does not have this model's RoPE scaling`,
      fix: USE_ONNX,
    });
  }
  if (!vocabulary) obstacles.push({ cause: "No tokenizer of llama.cpp is known to match this model's", fix: USE_ONNX });
  // A window's last token is only predicted, so it needs no place in the context.
  if (run.options.seqLen - 1 > context) {
    obstacles.push({
      cause: `llama.cpp lacks the model's sliding window of ${context} tokens, so it differs on longer texts`,
      fix: `--seq-len ${context}, or ${USE_ONNX}`,
    });
  }
  refuseIfAny("gguf", obstacles);
  return {
    architecture,
    rope: rope!,
    vocabulary: vocabulary!,
    sampling: samplingOf(settings, context),
    chat: await tokenizer.chat(),
    served,
    integerType: integerFormat ? integerBlockType(integerFormat) : undefined,
  };
}

/** The file's name, and llama.cpp's number for its file type. */
function identityOf(
  planned: PlannedRun,
  { served, integerType }: FilePlan,
  dtype: FloatType,
): { fileName: string; fileType: number } {
  if (served) {
    const formatName = servedWeightsOf(planned)!.format.name.toUpperCase();
    return { fileName: `${safeName(planned.run.options.model)}-${formatName}.gguf`, fileType: served.fileType };
  }
  const { name, fileType } = integerType ?? FLOAT_TYPES[dtype];
  return { fileName: `model-${name}.gguf`, fileType };
}

/** The last part of a hub id or a path, in letters that any shell and Modelfile take as they are. */
function safeName(model: string): string {
  const withoutRevision = basename(resolve(model)).replace(/@.*/, "");
  const name = /\w[\w.-]*/.exec(withoutRevision.replace(/[^\w.-]+/g, "-"))?.[0];
  return name?.slice(0, 100) ?? "model";
}

/** Writes Ollama's Modelfile, and gives a note if that cannot hold the chat template. */
async function writeModelfile(
  folder: string,
  fileName: string,
  { sampling, chat }: FilePlan,
  bos: string,
): Promise<string[]> {
  const template = goTemplateOf(chat, bos);
  const lines = [`FROM ./${fileName}`, ...sampling.parameters];
  if (template) lines.push(`TEMPLATE """${template}"""`);
  await Deno.writeTextFile(join(folder, "Modelfile"), `${lines.join("\n")}\n`);
  if (template || chat.templates.size === 0) return [];
  return [
    "The Modelfile cannot hold the chat template. Ollama runs the GGUF file's from version 0.30 on; " +
    "if it picks one of its own, set OLLAMA_GO_TEMPLATE=0.",
  ];
}

function usageOf(fileName: string): Written["usage"] {
  return {
    language: "sh",
    lines: [
      `llama-server -m FOLDER/${fileName}`,
      "# or",
      "ollama create my-model -f FOLDER/Modelfile",
      "ollama run my-model",
    ],
  };
}

/** Notes on the types of the file's tensors. */
function typeNotes(
  planned: PlannedRun,
  model: CheckpointModel,
  { allocation }: Quantization,
  tensors: readonly GgufTensor[],
): string[] {
  const bytesPerHeadWeight = allocation ? bytesIn(ggmlType(allocation.types["head.weight"]), 1) : 2;
  const notes = untyingNotes(planned, model.decoder.tied, bytesPerHeadWeight);
  if (allocation) {
    notes.push(`Its tensors' types are ${typeShares(tensors)} of the weights.`);
    const { whyUnmeasured } = servedWeightsOf(planned)!;
    if (whyUnmeasured) notes.push(whyUnmeasured);
  } else if (model.dtype === "f32") {
    notes.push("The embeddings and the head are rounded from f32 to f16.");
  }
  return notes;
}

/** Lists the matrices' types, the most used first, each with its share of all the file's weights. */
function typeShares(tensors: readonly GgufTensor[]): string {
  const weightsIn = (tensors: readonly GgufTensor[]): number => sumOf(tensors, ({ shape }) => sizeOf(shape));
  const total = weightsIn(tensors);
  const matrices = tensors.filter(({ shape }) => shape.length > 1);
  return [...Map.groupBy(matrices, ({ type }) => type.name)]
    .map(([type, ofType]) => ({ type, weights: weightsIn(ofType) }))
    .sort((a, b) => b.weights - a.weights)
    .map(({ type, weights }) => `${type} for ${(100 * weights / total).toFixed(1)}%`)
    .join(", ");
}

/** Notes on where llama.cpp treats long texts otherwise than the original model. */
function contextNotes(architecture: Architecture, decoder: Decoder): string[] {
  const notes: string[] = [];
  const context = contextOf(architecture, decoder);
  if (context < decoder.context) {
    notes.push(
      `llama.cpp lacks the model's sliding window, so the file gives its context as ${context} tokens. Keep to that.`,
    );
  }
  const longRope = decoder.rope?.long;
  if (longRope) {
    notes.push(
      `llama.cpp takes RoPE's long factors whenever its context size, not the text, passes ${longRope.after}.`,
    );
  }
  return notes;
}
