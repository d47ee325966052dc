/** The result of `compare`, which `--json` prints. */
import { sumOf } from "../../base/array.ts";
import { bitsPerWeightOf } from "../../models/bits_per_weight.ts";
import type { Text } from "../../stages/run.ts";
import { peakMemory } from "../../workflow/memory.ts";
import type { Artifact } from "../../workflow/store.ts";
import type { Prepared } from "../pipeline/prepare.ts";
import type { Input } from "./inputs.ts";
import {
  type FileScores,
  type KlGap,
  klGaps,
  type Perplexity,
  perplexityOf,
  pooled,
  readPositions,
  scoresOf,
  type TokenValues,
} from "./scores.ts";

/** Even llama.cpp's files of 2 bits agree with their source at more tokens than this. */
const SUSPECT_TOP1 = 0.2;

/** One file's size, and its scores on all texts together. */
export interface ComparedFile extends FileScores, Pick<Input, "path" | "name" | "format" | "bytes" | "notes"> {
  /** Its size in bits over the number of the dense model's weights. */
  readonly bitsPerWeight: number;
  /** It is null for the file with the lowest KL. */
  readonly klGap: KlGap | null;
  /** Its scores on each text, by the text's name. */
  readonly texts: Readonly<Record<string, FileScores>>;
  /** Whether all its scores came from the store. */
  readonly cached: boolean;
}

/** What was scored of one text. */
export interface ComparedText {
  readonly windows: number;
  readonly windowLength: number;
  /** The number of tokens at which the models were compared. */
  readonly tokens: number;
  readonly textSha256: string;
  readonly dense: Perplexity;
}

/** The scores of some files against one dense model. */
export interface Comparison {
  readonly model: string;
  /** In the order given. The files of a folder come by rising size. */
  readonly files: readonly ComparedFile[];
  /** The dense model's perplexity on all texts together. */
  readonly dense: Perplexity;
  /** By their names. */
  readonly texts: Readonly<Record<string, ComparedText>>;
  /** The number of tokens in all texts at which the models were compared. */
  readonly tokens: number;
  readonly likeLlamaCpp: boolean;
  /** The path of the plot, if one was written. */
  readonly plot?: string;
  readonly peakMemoryBytes: number;
}

/** The stored results for one text: the dense model's, and each file's. */
export interface ScoredText {
  readonly text: Text;
  readonly dense: Artifact;
  readonly files: readonly Artifact[];
}

/** Reads the stored results, and sums them up over the `positions` of each window. */
export async function describeComparison(
  { run }: Prepared,
  inputs: readonly Input[],
  scored: readonly ScoredText[],
  { positions, likeLlamaCpp }: { positions: readonly [number, number]; likeLlamaCpp: boolean },
): Promise<Comparison> {
  const byTextName = <Value>(values: readonly Value[]): Record<string, Value> =>
    Object.fromEntries(scored.map(({ text }, index) => [text.name, values[index]]));
  const valuesByFile = await Array.fromAsync(
    inputs.keys(),
    (index) => Array.fromAsync(scored, ({ text, files }) => readValues(files[index], text, positions)),
  );
  const pooledByFile = valuesByFile.map(pooled);
  const gaps = klGaps(pooledByFile);
  const files = inputs.map(({ path, name, format, bytes, notes }, index): ComparedFile => {
    const scores = scoresOf(pooledByFile[index]);
    return {
      path,
      name,
      format,
      bytes,
      bitsPerWeight: bitsPerWeightOf(run.model, bytes),
      ...scores,
      klGap: gaps[index],
      texts: byTextName(valuesByFile[index].map(scoresOf)),
      notes: [...notes, ...suspicionsOf(scores)],
      cached: scored.every(({ files }) => files[index].cached),
    };
  });

  const denseLosses = await Array.fromAsync(
    scored,
    ({ text, dense }) => readPositions(dense, text, "losses", positions),
  );
  const texts = scored.map(({ text: { tokens, textSha256 } }, index): ComparedText => {
    const [windows, windowLength] = tokens.shape;
    const tokenCount = windows * (positions[1] - positions[0]);
    return { windows, windowLength, tokens: tokenCount, textSha256, dense: perplexityOf(denseLosses[index]) };
  });
  return {
    model: run.options.model,
    files,
    dense: perplexityOf(denseLosses.flat()),
    texts: byTextName(texts),
    tokens: sumOf(texts, ({ tokens }) => tokens),
    likeLlamaCpp,
    peakMemoryBytes: peakMemory(),
  };
}

async function readValues(artifact: Artifact, text: Text, positions: readonly [number, number]): Promise<TokenValues> {
  return {
    kl: await readPositions(artifact, text, "kl", positions),
    top1: await readPositions(artifact, text, "top1", positions),
    losses: await readPositions(artifact, text, "losses", positions),
  };
}

/** No header tells two models of the same shapes apart, but their predictions do. */
function suspicionsOf({ top1 }: FileScores): string[] {
  if (top1 >= SUSPECT_TOP1) return [];
  return ["It hardly agrees with the dense model. Check that it was made from this model, and not from a similar one."];
}
