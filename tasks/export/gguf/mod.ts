/**
 * `--format gguf`: one file for llama.cpp, and a Modelfile for Ollama. The file holds the very weights that eval
 * scored.
 */
import { join } from "node:path";
import { sizeOf, sumOf } from "../../../base/array.ts";
import { withPrefix } from "../../../base/records.ts";
import type { ChatTemplates } from "../../../formats/chat_templates.ts";
import { readGenerationConfig } from "../../../formats/generation_config.ts";
import type { Metadata } from "../../../formats/gguf_metadata.ts";
import { withoutDrafter } from "../../../models/checkpoint/drafter.ts";
import type { Decoder } from "../../../models/decoder.ts";
import type { GgufArchitecture } from "../../../models/families/gguf.ts";
import { ggufArchitectureOf } from "../../../models/families/registry.ts";
import { bytesIn } from "../../../models/grids/block_type.ts";
import { ggmlType } from "../../../models/grids/ggml.ts";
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
  type Writer,
} from "../format.ts";
import { embeddingObstacles } from "../embeddings.ts";
import { layerNormObstacles } from "../layer_norm.ts";
import { rotatesStream } from "../towers.ts";
import { configFor } from "../weight_files.ts";
import { architectureObstacles, contextOf, layoutOf, sizeMetadata } from "./architecture.ts";
import { drafterOf, drafterTensors } from "./drafter.ts";
import { type GgufTensor, writeGguf } from "./file.ts";
import { fileStem, type FileType, fileTypeOf } from "./file_type.ts";
import { generalMetadata } from "./general.ts";
import { type Sampling, samplingOf, templateMetadata } from "./generation.ts";
import { goTemplateOf } from "./go_template.ts";
import { integerBlockObstacles, integerBlockType } from "./integer_blocks.ts";
import { type Purpose, purposeOf, rankingTensors } from "./purpose.ts";
import { type GgufRope, ggufRope } from "./rope.ts";
import { checkSplitSize, splitFiles, splitNotes } from "./splits.ts";
import { ggufTensor, type Quantization } from "./tensors.ts";
import { usageOf } from "./usage.ts";
import { type Vocabulary, vocabularyOf } from "./vocabulary.ts";

export const gguf: OutputFormat = { writerFor, fileStem, estimateBytes };

/** All that is known of the file before the run's work. */
interface FilePlan {
  readonly architecture: GgufArchitecture;
  readonly purpose: Purpose;
  readonly rope: GgufRope;
  readonly vocabulary: Vocabulary;
  readonly sampling: Sampling;
  readonly chat: ChatTemplates;
  readonly fileType: FileType;
}

async function writerFor(planned: PlannedRun): Promise<Writer> {
  const { checkpoint, tokenizer, run, splitBytes } = planned;
  const plan = await planFile(planned);
  const { architecture, purpose, vocabulary, sampling, fileType } = plan;
  checkSplitSize(vocabulary.metadata, splitBytes);
  const drafter = drafterOf(planned);
  return async (folder, finished) => {
    const model = await asCheckpointModel(planned, finished);
    const quantization = {
      allocation: finished.network.typeAllocation,
      integerType: fileType.integerType,
      floatType: fileType.floatType ?? model.dtype,
    };
    const stored = storedTensors(model, layoutOf(architecture, model));
    const ownTensors = stored.map((tensor) => ggufTensor(model, tensor, quantization));
    const tensors = [
      ...plan.rope.tensors,
      ...ownTensors,
      ...rankingTensors(model, purpose),
      ...drafterTensors(planned, architecture, drafter, quantization.floatType),
    ];
    const metadata = metadataOf(planned, plan, tensors, drafter.metadata);

    const stem = fileStem(planned);
    const files = splitFiles(stem, { metadata, tensors }, splitBytes);
    using progress = run.reporter.progress("export", tensors.length);
    for (const file of files) await writeGguf(join(folder, file.name), file, progress);
    const bos = tokenizer.decode(vocabulary.promptStart);
    const modelfileNotes = await writeModelfile(folder, `${stem}.gguf`, plan, bos);

    const config = drafter.model ? checkpoint.config : withoutDrafter(checkpoint.config);
    const generationNotes = purpose.kind === "generation" ? [...sampling.notes, ...modelfileNotes] : [];
    return {
      config: configFor(config, model.dtype, model.decoder.tied),
      consumers: purpose.kind === "reranking" ? ["llama.cpp"] : ["llama.cpp", "Ollama"],
      usage: usageOf({ stem, firstFile: files[0].name, repo: planned.repo }, purpose.kind),
      notes: [
        ...purpose.notes,
        ...vocabulary.notes,
        ...generationNotes,
        ...mmprojNotes(planned),
        ...drafter.notes,
        ...typeNotes(planned, model, quantization, ownTensors),
        ...plan.rope.notes ?? [],
        ...contextNotes(architecture, checkpoint.decoder),
        ...splitNotes(files, splitBytes),
      ],
    };
  };
}

function metadataOf(
  planned: PlannedRun,
  { architecture, purpose, rope, vocabulary, sampling, chat, fileType }: FilePlan,
  tensors: readonly GgufTensor[],
  drafterMetadata: Metadata,
): Metadata {
  const facts = { architecture: architecture.name, name: vocabulary.modelName, fileType: fileType.number, tensors };
  return {
    ...generalMetadata(planned, facts),
    ...withPrefix(`${architecture.name}.`, {
      ...sizeMetadata(architecture, planned.checkpoint.decoder),
      ...architecture.towerMetadata?.(planned.checkpoint.config),
      ...rope.metadata,
      ...purpose.metadata,
      ...drafterMetadata,
    }),
    ...sampling.metadata,
    ...vocabulary.metadata,
    ...templateMetadata(chat, purpose.rerankTemplate),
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
  const architecture = ggufArchitectureOf(decoder);
  if (!architecture) {
    throw refusal("gguf", [{ cause: `It is not written for ${decoder.family} models` }]);
  }
  const { ends, settings } = await readGenerationConfig(repository, checkpoint.config, tokenizer);
  const rope = ggufRope(architecture, checkpoint);
  const purpose = await purposeOf(planned, architecture);
  const vocabulary = vocabularyOf(planned, architecture, { endTokens: ends, embeds: purpose.kind === "embedding" });
  const context = contextOf(architecture, decoder);
  const fileType = fileTypeOf(planned);

  const obstacles: Obstacle[] = [...onlineObstacles(planned), ...quantizerObstacles(planned)];
  if (fileType.integerType) obstacles.push(...integerBlockObstacles(planned, integerFormatOf(planned, "gguf")!));
  obstacles.push(...await layerNormObstacles(planned, { quantized: run.recipe.weightFormat !== null }));
  obstacles.push(...await embeddingObstacles(planned));
  obstacles.push(...architectureObstacles(architecture, checkpoint));
  if (!rope) {
    obstacles.push({ cause: `llama.cpp's ${architecture.name} does not have this model's RoPE scaling` });
  }
  if (!vocabulary) obstacles.push({ cause: "No tokenizer of llama.cpp is known to match this model's" });
  // A window's last token is only predicted, so it needs no place in the context.
  if (run.options.seqLen - 1 > context) {
    obstacles.push({
      cause: `llama.cpp lacks the model's sliding window of ${context} tokens, so it differs on longer texts`,
      fix: { seqLen: context },
    });
  }
  refuseIfAny("gguf", obstacles);
  return {
    architecture,
    purpose,
    rope: rope!,
    vocabulary: vocabulary!,
    sampling: samplingOf(settings, context),
    chat: await tokenizer.chat(),
    fileType,
  };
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

/** llama.cpp keeps the towers for images and sound in a second file, which fits unless the stream is rotated. */
function mmprojNotes(planned: PlannedRun): string[] {
  if (!planned.checkpoint.layout.towers) return [];
  const fit = rotatesStream(planned)
    ? "R1 has rotated its stream, so the source's mmproj file does not fit it"
    : "The source's mmproj file fits it, so give that to llama.cpp as --mmproj for images or sound";
  return [`This is the language model alone. ${fit}.`];
}

/** Notes on the types of the file's tensors. */
function typeNotes(
  planned: PlannedRun,
  model: CheckpointModel,
  { allocation, floatType }: Quantization,
  tensors: readonly GgufTensor[],
): string[] {
  const bytesPerHeadWeight = allocation ? bytesIn(ggmlType(allocation.types["head.weight"]), 1) : 2;
  const notes = untyingNotes(planned, model.decoder.tied, bytesPerHeadWeight);
  if (allocation) {
    notes.push(`Its tensors' types are ${typeShares(tensors)} of the weights.`);
    const { whyUnmeasured } = servedWeightsOf(planned)!;
    if (whyUnmeasured) notes.push(whyUnmeasured);
  } else if (floatType !== model.dtype) {
    notes.push(`The matrices are rounded from ${model.dtype} to ${floatType}, which the scores do not include.`);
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
function contextNotes(architecture: GgufArchitecture, decoder: Decoder): string[] {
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
