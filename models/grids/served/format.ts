/** What the record of a served format says. A served format is a kind of file that programs such as llama.cpp run. */
import servedPreset from "../../../data/presets/served.json" with { type: "json" };
import type { Graph, Operand } from "../../../kernels/graph.ts";
import type { Decoder, Model } from "../../decoder.ts";
import type { BlockType } from "../block_type.ts";
import type { Grid } from "../grid.ts";

/** Everything that differs between served formats. No other code asks for a format's name. */
export interface ServedFormat<Name extends string = string> {
  /** The value of `--grid` and of `--preset`. It is part of the store's keys, so it can never change. */
  readonly name: Name;
  /** The value of `--bits` that goes with it, such as `w4a4`. */
  readonly bits: string;
  /** The options that its preset sets, apart from `grid` and `bits`. */
  readonly preset: Readonly<Record<string, unknown>>;

  /**
   * The grid of the blocks' linear layers. In a format with `tensorTypes`, it is the grid of the main type. A format
   * that quantizes nothing has none.
   */
  readonly grid?: Grid;
  /** Present if each tensor has a type of its own. The embeddings and the head are then quantized too. */
  readonly tensorTypes?: TensorTypes;
  /** Present if its consumers quantize activations in a way of their own. Otherwise `--bits` asks for integers. */
  readonly activations?: ActivationQuantizer;
  /** Present if its weights, and any activations, are symmetric integers in groups whose size depends on the model. */
  readonly integers?: ServedIntegers;

  /** The options that must keep their defaults, because the format has its own rule for scales. */
  readonly fixedOptions: readonly string[];
  /** Says why it cannot hold a model, as the end of "--grid NAME …", or gives undefined. */
  refusalOf(decoder: Decoder): string | undefined;

  readonly writer: WriterSettings;
}

/** A model without its weights. In its `decoder`, `tied` says whether the file has one table for embeddings and head. */
export type ModelInFile = Pick<Model, "decoder" | "dtype" | "shapes">;

/** Describes a model as its file holds it. `tied` says whether that has one table for the embeddings and the head. */
export function modelInFile({ decoder, dtype, shapes }: ModelInFile, tied: boolean): ModelInFile {
  return { decoder: { ...decoder, tied }, dtype, shapes };
}

/** A quantized tensor of a file. */
export interface FileTensor<Type extends BlockType = BlockType> {
  /** Its name in the file, which `--tensor-type` matches. A tied table has the names of both embeddings and head. */
  readonly labels: readonly string[];
  /** The model's tensors that it holds. A fused tensor and a tied table hold several. */
  readonly names: readonly string[];
  /** In a stack of experts, this counts the rows of all of them. */
  readonly rows: number;
  readonly width: number;
  /** Its standard type, which is the one that the format's own tool would choose. */
  readonly type: Type;
  /** Whether no loss is measured for it, so that it keeps its standard type. */
  readonly isFixed?: boolean;
}

/** What a format says about its tensors' types. tensor_types.ts chooses the types from this. */
export interface TensorTypes {
  /** Every type that a file can hold. */
  readonly types: readonly BlockType[];
  /** Gives the one of those that has this name. */
  named(name: string): BlockType;
  /** Lists the file's quantized tensors. */
  tensors(decoder: ModelInFile["decoder"]): FileTensor[];
  /** The types whose losses are measured on rows of this width, by rising size. `--size` chooses among all of them. */
  tried(width: number): BlockType[];
  /**
   * Whether a file of the format's name may have a tried type. Absent if it always has the standard types. Unless it
   * `mixesFourBitTypes`, a file has only the one 4-bit type that its name implies.
   */
  allows?(type: BlockType, width: number, mixesFourBitTypes: boolean): boolean;
  /** The bytes that so many weights of a model take in the file. */
  bytesOf(type: BlockType, weights: number, model: ModelInFile): number;
  /**
   * An upper bound on the bytes of all else in the file: the other tensors and the header. Only a GGUF file
   * also holds the `attachedBytes` of a tokenizer and a drafter.
   */
  otherBytes(model: ModelInFile, attachedBytes: number): number;
  /** The size of the file that the format's own tool writes, if that is not the standard types and `otherBytes`. */
  standardSize?(model: ModelInFile): number;
  /** Rounds the numbers of a tensor that is not quantized, as the file does. */
  storedValues(model: Pick<Model, "decoder" | "dtype">, name: string, values: Float32Array): Float32Array;
}

/** Rounds the inputs of linear layers as a format's consumers do. */
export interface ActivationQuantizer {
  /** Quantizes and dequantizes `x` `[tokens, width]`. `inputScale` is absent until the layer has been calibrated. */
  round(graph: Graph, x: Operand, inputScale?: Operand): Operand;
  /** Present if each layer stores a scale for its input. It gives that scale for inputs of up to `bound`. */
  inputScaleFor?(bound: number): number;
}

/** The integers that vLLM's kernels take. */
export interface ServedIntegers {
  /**
   * The sizes of the weights' groups that it serves, by preference. A model gets the first that divides all its inputs.
   * If none does, or if there is none, each row has one scale.
   */
  readonly groupSizes: readonly number[];
  /** Whether the activations have the same groups as the weights. Otherwise each token has one scale. */
  readonly groupsActivations?: true;
  /** Whether the inputs of routed experts stay unquantized. */
  readonly skipsRoutedExperts?: true;
  /** Whether the weights' scales may be negative, as Humming's kernels allow. */
  readonly signsScales?: true;
}

/** Names the writer that exports a format. Each writer extends this by what it must know of a format. */
export interface WriterSettings {
  /** The value of `--format` that the format implies. */
  readonly name: string;
}

/** Gives what a format tells the writer of this name, or undefined if there is no format or it has another writer. */
export function writerSettings<Settings extends WriterSettings>(
  format: ServedFormat | undefined,
  name: Settings["name"],
): Settings | undefined {
  return format?.writer.name === name ? format.writer as Settings : undefined;
}

/** The options that the formats' presets start from. Formats that keep these share the model's own text. */
export const SERVED_PRESET: ServedFormat["preset"] = servedPreset;

/** The options that describe an integer grid. A format has a grid of its own, so it fixes them. */
export const INTEGER_GRID_OPTIONS: readonly string[] = ["groupSize", "asymmetricWeights"];

/** The options that clip activations. The consumers' quantizers do not clip, so a format that has one fixes them. */
export const CLIPPING_OPTIONS: readonly string[] = ["clip", "headClip", "downClip", "clipTails"];

/** The refusal of a format whose blocks do not divide all of these `widths`, or undefined if they do. */
export function refusalOfWidths(widths: readonly number[], blockSize: number): string | undefined {
  const width = widths.find((width) => width % blockSize !== 0);
  if (width === undefined) return undefined;
  return `stores blocks of ${blockSize} weights, which do not make up the width ${width}`;
}
