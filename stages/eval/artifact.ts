/**
 * What the eval stage stores for a text: its summary, and one file for each group of windows. A file holds each token's
 * loss, and the last hidden state of a few tokens, from which two models can later be compared.
 */
import { dirname, join } from "node:path";
import { type NdArray, range, rowsOf, sizeOf, spans, sumOf } from "../../base/array.ts";
import { readSafetensors } from "../../formats/safetensors.ts";
import type { BlockNoise } from "../../models/noise.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { writeArrays } from "../arrays.ts";
import type { Text } from "../run.ts";
import { type Span, spanOf } from "../shards.ts";
import type { Agreement } from "./agreement.ts";

/**
 * This many windows are scored in one pass over the weights, and stored in one file. An interrupted run loses at most
 * one group. The names of the files follow from this number, so stored results cannot be read under another.
 */
const WINDOWS_PER_GROUP = 16;
/** KL divergence and top-1 agreement are measured at about this many tokens at most, spread evenly over the text. */
const MAX_COMPARED_TOKENS = 2048;

/** A perplexity, and how it was measured. */
export interface Score {
  readonly perplexity: number;
  readonly windows: number;
  readonly windowLength: number;
  /** Whether the text starts with the tokenizer's BOS token. */
  readonly bos: boolean;
  readonly textSha256: string;
}

/** A quantized model's perplexity, its agreement with the dense model, and the quantization noise of each block. */
export interface QuantizedScore extends Score, Agreement {
  readonly noise: BlockNoise[];
}

/** The arrays that are stored for some windows. */
export interface WindowResults {
  /** `[windows, length − 1]`: the negative log-probability of each token after the first. */
  readonly losses: NdArray;
  /** `[compared tokens, hidden]`: the hidden states after the last norm, at the tokens that `isComparedToken` picks. */
  readonly hidden: NdArray;
}

/** Cuts a span of windows into the groups in which they are scored and stored. */
export function groupsOf([start, end]: Span): Span[] {
  return spans(end - start, WINDOWS_PER_GROUP).map(([from, to]) => [start + from, start + to]);
}

/** Whether the models are compared at this token. `window` counts from the start of the whole text. */
export function isComparedToken(text: Text, window: number, position: number): boolean {
  const stride = Math.ceil(sizeOf(text.tokens.shape) / MAX_COMPARED_TOKENS);
  // The chosen positions shift by one from each window to the next. Otherwise position 0, whose activations are
  // unusual, would be chosen in every window and count for more than its share.
  return (window + position) % stride === 0;
}

/** Writes the file of the group that starts at `firstWindow`. */
export function writeGroup(work: Workspace, firstWindow: number, { losses, hidden }: WindowResults): Promise<void> {
  return writeArrays(work, groupFile(firstWindow), { losses, hidden });
}

/** Reads the results for all windows of `text`, from a finished step or from the one that is running. */
export function readResults(source: Artifact | Workspace, text: Text): Promise<WindowResults> {
  const folder = typeof source.path === "string" ? source.path : dirname(source.path(groupFile(0)));
  return readAndConcatenate(groupPaths(folder, [0, text.tokens.shape[0]]));
}

/**
 * Writes the files that a step without shards would have written. The shards' files cannot simply be copied, because
 * each shard counts its groups from its own first window.
 */
export async function mergeGroups(work: Workspace, text: Text, shards: readonly Artifact[]): Promise<void> {
  const [windowCount, windowLength] = text.tokens.shape;
  const paths = shards.flatMap((shard, index) =>
    groupPaths(shard.path, spanOf({ index, count: shards.length }, windowCount))
  );
  const { losses, hidden } = await readAndConcatenate(paths);
  const comparedTokensIn = (window: number): number =>
    range(windowLength).filter((position) => isComparedToken(text, window, position)).length;
  let firstRow = 0;
  for (const [start, end] of groupsOf([0, windowCount])) {
    const endRow = firstRow + sumOf(range(end - start), (i) => comparedTokensIn(start + i));
    await writeGroup(work, start, { losses: rowsOf(losses, start, end), hidden: rowsOf(hidden, firstRow, endRow) });
    firstRow = endRow;
  }
}

function groupFile(firstWindow: number): string {
  return `windows-${String(firstWindow).padStart(5, "0")}.safetensors`;
}

function groupPaths(folder: string, span: Span): string[] {
  return groupsOf(span).map(([firstWindow]) => join(folder, groupFile(firstWindow)));
}

async function readAndConcatenate(paths: readonly string[]): Promise<WindowResults> {
  const groups = await Array.fromAsync(paths, (path) => readSafetensors(path));
  return {
    losses: concatenateRows(groups.map(({ losses }) => losses as NdArray)),
    hidden: concatenateRows(groups.map(({ hidden }) => hidden as NdArray)),
  };
}

function concatenateRows(matrices: readonly NdArray[]): NdArray {
  const shape = [sumOf(matrices, (matrix) => matrix.shape[0]), matrices[0].shape[1]];
  const data = new Float32Array(sizeOf(shape));
  let offset = 0;
  for (const matrix of matrices) {
    data.set(matrix.data, offset);
    offset += matrix.data.length;
  }
  return { data, shape };
}
