/** Turns the stored values of each token into a file's scores, and ranks the files. */
import { readTokenScores } from "../../stages/eval/comparison.ts";
import type { Text } from "../../stages/run.ts";
import type { Artifact } from "../../workflow/store.ts";
import { estimateDifference, estimateMean } from "./statistics.ts";

/** A perplexity and its standard error. */
export interface Perplexity {
  readonly perplexity: number;
  readonly perplexityError: number;
}

/** How closely a file follows the dense model. Each `…Error` is a standard error. */
export interface FileScores extends Perplexity {
  /** The mean KL divergence from the dense model's distribution of the next token to the file's, in nats. */
  readonly kl: number;
  readonly klError: number;
  /** The share of tokens at which both find the same next token likeliest. */
  readonly top1: number;
  readonly top1Error: number;
}

/** How far a file's KL lies above that of the next better file. */
export interface KlGap {
  /** The better file's index in `files`. */
  readonly file: number;
  readonly difference: number;
  /** The standard error of the difference, from the two files' KL at the same tokens. */
  readonly error: number;
}

/** A value for each scored token, with an array for each window. */
type ByWindow = readonly Float32Array[];

/** A file's values at the scored tokens of some windows. */
export type TokenValues = Readonly<Record<"kl" | "top1" | "losses", ByWindow>>;

/** Reads one of a step's values at the positions `[start, end)` of each window. */
export async function readPositions(
  artifact: Artifact,
  text: Text,
  value: keyof TokenValues,
  positions: readonly [number, number],
): Promise<ByWindow> {
  return (await readTokenScores(artifact, text, value)).map((window) => window.subarray(...positions));
}

/** Joins the windows of several texts. */
export function pooled(texts: readonly TokenValues[]): TokenValues {
  return {
    kl: texts.flatMap(({ kl }) => kl),
    top1: texts.flatMap(({ top1 }) => top1),
    losses: texts.flatMap(({ losses }) => losses),
  };
}

export function perplexityOf(losses: ByWindow): Perplexity {
  const { mean, standardError } = estimateMean(losses);
  // JSON cannot hold an infinity.
  const finite = (value: number): number => Math.min(value, Number.MAX_VALUE);
  const perplexity = finite(Math.exp(mean));
  return { perplexity, perplexityError: finite(perplexity * standardError) };
}

export function scoresOf(values: TokenValues): FileScores {
  const kl = estimateMean(values.kl);
  const top1 = estimateMean(values.top1);
  return {
    // Rounding can take the KL of two nearly equal models just below zero.
    kl: Math.max(0, kl.mean),
    klError: kl.standardError,
    top1: top1.mean,
    top1Error: top1.standardError,
    ...perplexityOf(values.losses),
  };
}

/** Gives each file's gap to the next better one, and null for the best. Of two equal files, the earlier is better. */
export function klGaps(files: readonly TokenValues[]): (KlGap | null)[] {
  const means = files.map(({ kl }) => estimateMean(kl).mean);
  const ranking = [...files.keys()].sort((a, b) => means[a] - means[b]);
  return files.map(({ kl }, index) => {
    const rank = ranking.indexOf(index);
    if (rank === 0) return null;
    const better = ranking[rank - 1];
    const { mean, standardError } = estimateDifference(kl, files[better].kl);
    return { file: better, difference: mean, error: standardError };
  });
}
