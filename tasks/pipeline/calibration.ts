/** Opens the texts of `--calibration`, and interleaves their windows for the stages. */
import { range, rowsOf, sumOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { type Corpus, type CorpusOptions, openCorpus } from "../../formats/text/corpus.ts";
import { SELF, splitReferences } from "../../formats/text/references.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import { openingsOf } from "../../stages/capture/own_text/openings.ts";
import { type OwnText, ownTextStep, type OwnTextSummary, readOwnText } from "../../stages/capture/own_text/step.ts";
import { hashOfCalibration } from "../../stages/input_hashes.ts";
import type { Calibration, Run, Text, Tokens } from "../../stages/run.ts";
import type { Step } from "../../workflow/graph.ts";
import type { RunWithOptions } from "../options/recipe.ts";
import { loadText } from "./texts.ts";

/** One of a run's calibration texts: its windows or, for the model's own text, what the model needs to write them. */
export type CalibrationText = Text | OwnText;

/** The windows of all calibration texts, with the step in which the model writes its own. */
export interface DataMixture extends Calibration {
  readonly writer?: Step<OwnTextSummary>;
}

/** A text that can be read, or the model's own text. */
type CalibrationSource = Corpus | typeof SELF;

/** Checks that each text of `--calibration` can be read. */
export async function openCalibration(
  list: string,
  options: Omit<CorpusOptions, "role">,
): Promise<CalibrationSource[]> {
  const references = await splitReferences(list);
  if (list.split(",").includes(SELF) && !references.includes(SELF)) {
    options.reporter.warn(`--calibration ${SELF} means the folder ./${SELF} here, and not the model's own text.`);
  }
  return await Array.fromAsync(
    references,
    (reference) => reference === SELF ? SELF : openCorpus(reference, { ...options, role: "calibration" }),
  );
}

/** Divides the windows among the texts as evenly as possible, and returns each text's number of windows. */
export function sharesOf(windows: number, texts: number): number[] {
  if (windows < texts) throw new InputError(`--samples ${windows} is too few for ${texts} calibration texts.`);
  return range(texts).map((i) => Math.ceil((windows - i) / texts));
}

/** Tokenizes each text's share of the windows. `readEndTokens` is called only if the model is to write its own text. */
export function loadCalibration(
  sources: readonly CalibrationSource[],
  { options, recipe }: Pick<RunWithOptions, "options" | "recipe">,
  model: { tokenizer: Tokenizer; vocabulary: number; readEndTokens(): Promise<readonly number[]> },
  reporter: Reporter,
): Promise<CalibrationText[]> {
  const { tokenizer, vocabulary } = model;
  const length = options.seqLen;
  const seed = options.windows === "spread" ? options.seed : undefined;
  const shares = sharesOf(options.samples, sources.length);
  return Array.fromAsync(sources, async (source, index): Promise<CalibrationText> => {
    const count = shares[index];
    if (source !== SELF) return await loadText(source, tokenizer, { length, count, vocabulary, seed });
    const ends = await model.readEndTokens();
    return {
      windows: count,
      openings: await openingsOf(tokenizer, { ends, vocabulary, length, style: recipe.ownText }, reporter),
    };
  });
}

/** Lets the texts take turns in the windows, so that any range of windows, such as a shard's, has its share of each. */
export function dataMixtureOf(run: Run, texts: readonly CalibrationText[]): DataMixture {
  const ownText = texts.find((text) => "openings" in text);
  const writer = ownText && ownTextStep(run, ownText);
  const windows = sumOf(texts, (text) => "tokens" in text ? text.tokens.shape[0] : text.windows);
  return {
    windows,
    texts: texts.length,
    writer,
    hash: hashOfCalibration(texts.map((text) => "hash" in text ? text.hash : null)),
    async read(input): Promise<Tokens> {
      const tokensByText = await Array.fromAsync(
        texts,
        (text) => "tokens" in text ? text.tokens : readOwnText(input(writer!)),
      );
      const length = tokensByText[0].shape[1];
      const data = new Int32Array(windows * length);
      for (const window of range(windows)) {
        const tokens = tokensByText[window % texts.length];
        const row = Math.floor(window / texts.length);
        data.set(rowsOf(tokens, row, row + 1).data, window * length);
      }
      return { tokens: { data, shape: [windows, length] } };
    },
  };
}
