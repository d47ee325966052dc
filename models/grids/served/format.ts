/** What the record of a served format says. A served format is a kind of file that programs such as llama.cpp run. */
import servedPreset from "../../../data/presets/served.json" with { type: "json" };
import type { Graph, Operand } from "../../../kernels/graph.ts";
import type { Decoder } from "../../decoder.ts";
import type { BlockType } from "../block_type.ts";
import type { Grid } from "../grid.ts";
import type { Losses, TypesByTensor } from "../allocation.ts";

/** Everything that differs between served formats. No other code asks for a format's name. */
export interface ServedFormat<Name extends string = string> {
  /** The value of `--grid` and of `--preset`. It is part of the store's keys, so it can never change. */
  readonly name: Name;
  /** The value of `--bits` that goes with it, such as `w4a4`. */
  readonly bits: string;
  /** The options that its preset sets, apart from `grid` and `bits`. */
  readonly preset: Readonly<Record<string, unknown>>;

  /** The grid of the blocks' linear layers. In a format with `tensorTypes`, it is the grid of the main type. */
  readonly grid: Grid;
  /** Present if each tensor has a type of its own. The embeddings and the head are then quantized too. */
  readonly tensorTypes?: TensorTypes;
  /** Present if its consumers quantize activations in a way of their own. Otherwise `--bits` asks for integers. */
  readonly activations?: ActivationQuantizer;

  /** The options that must keep their defaults, because the format has its own rule for scales. */
  readonly fixedOptions: readonly string[];
  /** Says why it cannot hold a model and what to use instead, as the end of "--grid NAME …", or gives undefined. */
  refusalOf(decoder: Decoder): string | undefined;

  readonly writer: WriterSettings;
}

/** How a format gives each tensor its type. In the `decoder`, `tied` must say whether the file's head is tied. */
export interface TensorTypes {
  /** The types that the format's own tool would choose. */
  standard(decoder: Decoder): TypesByTensor;
  /**
   * The types with the least loss at the size of the standard ones. Absent if the format always has the standard ones.
   * Unless it `mixesFourBitTypes`, a file has only the one 4-bit type that its name implies.
   */
  measured?(decoder: Decoder, losses: Losses, mixesFourBitTypes?: boolean): TypesByTensor;
  /** Gives the type of a name that one of those two has given. */
  named(name: string): BlockType;
}

/** Rounds the inputs of linear layers as a format's consumers do. */
export interface ActivationQuantizer {
  /** Quantizes and dequantizes `x` `[tokens, width]`. `inputScale` is absent until the layer has been calibrated. */
  round(graph: Graph, x: Operand, inputScale?: Operand): Operand;
  /** Present if each layer stores a scale for its input. It gives that scale for inputs of up to `bound`. */
  inputScaleFor?(bound: number): number;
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

/** The refusal of a format whose blocks do not divide all of these `widths`, or undefined if they do. */
export function refusalOfWidths(widths: readonly number[], blockSize: number): string | undefined {
  const width = widths.find((width) => width % blockSize !== 0);
  if (width === undefined) return undefined;
  return `stores blocks of ${blockSize} weights, which do not make up the width ${width}: use --preset portable`;
}
