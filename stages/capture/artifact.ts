/** The files that the capture stage stores, and the functions with which later stages read them. */
import { join } from "node:path";
import { type Matrix, type NdArray, range, sumOf } from "../../base/array.ts";
import { SafetensorsFile, writeSafetensors } from "../../formats/safetensors.ts";
import type { Decoder } from "../../models/decoder.ts";
import { layerOf } from "../../models/rotations/names.ts";
import { normCount } from "../../models/sizes.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { blockFile, readArrays } from "../arrays.ts";
import type { ProbeRecords } from "./activations.ts";
import type { Rule, SearchSummary } from "./search.ts";
import type { Candidates } from "./shortlist.ts";

export type { ProbeRecords };

/** The file that holds the result of R1's search, under `R1_PREFIX`. All other arrays are in the blocks' files. */
export const R1_FILE = "r1.safetensors";
export const R1_PREFIX = "r1.";
/** The prefix of the result of a block's R2 search. */
export const R2_PREFIX = "r2.";
/** The prefix of a block's sample of ordinary activations. */
export const SAMPLE_PREFIX = "sample.";
/** The prefix of the statistics of a block's norms. */
export const MOMENTS_PREFIX = "moments.";
/** The prefix of the sums that a shard stores in the place of the norms' means. */
export const SUMS_PREFIX = "sums.";

/** The summary of the capture stage, which has an entry for each rotation. */
export interface CaptureSummary {
  readonly searches: Record<string, SearchSummary>;
}

/**
 * The number of candidates that capture keeps for R1 under each of the rules `linf`, `hadamard-linf` and `random`. It
 * is therefore the largest `--budget` of those rules, and leaves room for at least twice the default budget.
 */
export function shortlistSize(decoder: Decoder): number {
  return Math.max(256, 2 * (normCount(decoder) + 1));
}

/** Reads the probe's records for a rotation, or the candidates of another selection rule. */
export function readSearch(capture: Artifact, rotation: string, rule: "probe"): Promise<ProbeRecords>;
export function readSearch(capture: Artifact, rotation: string, rule: Rule): Promise<Candidates>;
export function readSearch(capture: Artifact, rotation: string, rule: string): Promise<unknown> {
  const layer = layerOf(rotation);
  return layer === undefined
    ? readArrays(capture, R1_FILE, `${R1_PREFIX}${rule}.`)
    : readArrays(capture, blockFile(layer), `${R2_PREFIX}${rule}.`);
}

/**
 * Reads the sample `[n, width]` of ordinary activations that a rotation acts on. R1's comes from all blocks. Capture
 * stores a sample only under `--iterate checked`.
 */
export async function readSample(capture: Artifact, decoder: Decoder, rotation: string): Promise<Matrix> {
  const r2Layer = layerOf(rotation);
  const parts: NdArray[] = [];
  for (const layer of r2Layer === undefined ? range(decoder.layers) : [r2Layer]) {
    const samples = await readArrays<Record<string, NdArray>>(capture, blockFile(layer), SAMPLE_PREFIX);
    parts.push(r2Layer === undefined ? samples.r1 : samples.r2);
  }
  const data = new Float64Array(sumOf(parts, (part) => part.data.length));
  let offset = 0;
  for (const part of parts) {
    data.set(part.data, offset);
    offset += part.data.length;
  }
  const width = parts[0].shape[1];
  return { data, shape: [data.length / width, width] };
}

/**
 * Reads two arrays for each site of a block that follows a norm. `SITE.mean` is the norm's mean output, and
 * `SITE.readerNorm` is the Frobenius norm of the weights that read it.
 */
export function readMoments(capture: Artifact, layer: number): Promise<Record<string, NdArray>> {
  return readArrays(capture, blockFile(layer), MOMENTS_PREFIX);
}

/** A site's online balance, T = (I + U (K − I) Uᵀ) diag(t). Without a low-rank term, it has only `scale`. */
export interface SiteBalance {
  /** The diagonal t, `[width]`. */
  readonly scale: NdArray;
  /** Uᵀ, `[rank, width]`, with orthonormal rows. */
  readonly basis?: NdArray;
  /** K, `[rank, rank]`, which acts on the activations. */
  readonly forward?: NdArray;
  /** K⁻ᵀ, which acts on the rows of the weights. */
  readonly dual?: NdArray;
}

/** Reads a block's balance. `fitFolded` and `fitOnline` list the names of its arrays. */
export function readBalance(balance: Artifact, layer: number): Promise<Record<string, NdArray>> {
  return readArrays(balance, blockFile(layer));
}

/**
 * Stores the residual `streams` `[windows, tokens, width]` after a block, for the backward pass. They are in bf16, in
 * which models are trained and served.
 */
export function writeKeptStreams(work: Workspace, layer: number, streams: NdArray): Promise<void> {
  const write = (path: string): Promise<void> => writeSafetensors(path, { streams: { ...streams, dtype: "BF16" } });
  return work.write(streamsFile(layer), write, { aside: true });
}

/** Reads the stream `[tokens, width]` after a block. `window` counts only the windows of the backward pass. */
export async function readKeptStream(balance: Artifact, layer: number, window: number): Promise<NdArray> {
  using file = await SafetensorsFile.open(join(balance.path, streamsFile(layer)));
  const { data, shape } = await file.readF32("streams", [window, window + 1]);
  return { data, shape: shape.slice(1) };
}

function streamsFile(layer: number): string {
  return blockFile(layer).replace("block", "streams");
}
