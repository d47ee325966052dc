import { type Matrix, type NdArray, range, sumOf } from "../../base/array.ts";
import type { Decoder } from "../../models/decoder.ts";
import { layerOf } from "../../models/rotations/names.ts";
import { normCount } from "../../models/sizes.ts";
import type { Artifact } from "../../workflow/store.ts";
import { blockFile, readArrays } from "../arrays.ts";
import type { Records } from "./activations.ts";
import type { Rule, SearchSummary } from "./search.ts";
import type { Candidates } from "./shortlist.ts";

export type { Records };

/** The file with what capture found for R1. A block's file has the same for its R2, if it has one, under `r2.`. */
export const R1_FILE = "r1.safetensors";

/** What capture found, by rotation. */
export interface CaptureSummary {
  readonly searches: Record<string, SearchSummary>;
}

/** How many candidates capture keeps for R1 by each rule with a shortlist, and so the largest budget that they can serve. */
export function shortlistSize(decoder: Decoder): number {
  return Math.max(256, 2 * (normCount(decoder) + 1));
}

/** The probe's records for a rotation, or the candidates of another rule. */
export function readSearch(capture: Artifact, rotation: string, rule: "probe"): Promise<Records>;
export function readSearch(capture: Artifact, rotation: string, rule: Rule): Promise<Candidates>;
export function readSearch(capture: Artifact, rotation: string, rule: string): Promise<unknown> {
  const layer = layerOf(rotation);
  return layer === undefined
    ? readArrays(capture, R1_FILE, `r1.${rule}.`)
    : readArrays(capture, blockFile(layer), `r2.${rule}.`);
}

/** The prefix of `sampleOf`'s arrays in a block's file. */
export const SAMPLE = "sample.";

/** The ordinary activations `[n, width]` that a rotation turns. Capture keeps them only for `--iterate checked`. */
export async function readSample(capture: Artifact, decoder: Decoder, rotation: string): Promise<Matrix> {
  const layer = layerOf(rotation);
  const parts = await Array.fromAsync(
    layer === undefined ? range(decoder.layers) : [layer],
    async (each) => (await readArrays<Record<string, NdArray>>(capture, blockFile(each), SAMPLE))[rotation.slice(0, 2)],
  );
  const data = new Float64Array(sumOf(parts, ({ data }) => data.length));
  parts.reduce((start, part) => (data.set(part.data, start), start + part.data.length), 0);
  return { data, shape: [data.length / parts[0].shape[1], parts[0].shape[1]] };
}

/** `SITE.mean` and `SITE.readerNorm` of each of a block's norms, as `norm_means.ts` has them. */
export function readMoments(capture: Artifact, layer: number): Promise<Record<string, NdArray>> {
  return readArrays(capture, blockFile(layer), "moments.");
}

/**
 * T = (I + U (K − I) Uᵀ) diag(t): `scale` is t `[width]`, `basis` is Uᵀ `[rank, width]` with orthonormal rows, and
 * `forward` and `dual` are K and K⁻ᵀ. At rank 0 there is only `scale`.
 */
export interface SiteBalance {
  readonly scale: NdArray;
  readonly basis?: NdArray;
  readonly forward?: NdArray;
  readonly dual?: NdArray;
}

/** A block's factors for `--balance`, named `PLACE.ARRAY` as `balance/fit.ts` lists them. */
export function readBalance(balance: Artifact, layer: number): Promise<Record<string, NdArray>> {
  return readArrays(balance, blockFile(layer));
}
