/** From what `--calibration` names to the windows that the stages read. */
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
import type { RunOptions } from "../options/schema.ts";
import { loadText } from "./texts.ts";

/** One of a run's calibration texts: its share of the windows, or what the model needs to write that. */
export type CalibrationText = Text | OwnText;

/** All of them, with the step that writes the model's own. */
export interface DataMixture extends Calibration {
  readonly writer?: Step<OwnTextSummary>;
}

type Opened = Corpus | typeof SELF;

/** Checks that each text of `--calibration` can be read. */
export async function openCalibration(list: string, options: Omit<CorpusOptions, "role">): Promise<Opened[]> {
  const references = await splitReferences(list);
  if (list.split(",").includes(SELF) && !references.includes(SELF)) {
    options.reporter.warn(`--calibration ${SELF} means the folder ./${SELF} here, and not the model's own text.`);
  }
  return await Array.fromAsync(
    references,
    (reference) => reference === SELF ? SELF : openCorpus(reference, { ...options, role: "calibration" }),
  );
}

/** How many of the windows each of some texts gives. */
export function sharesOf(windows: number, texts: number): number[] {
  if (windows < texts) throw new InputError(`--samples ${windows} is too few for ${texts} calibration texts.`);
  return range(texts).map((i) => Math.ceil((windows - i) / texts));
}

/** Reads each text's share. `ends` gives the words that end a text, which only the model's own has to know. */
export function loadCalibration(
  opened: readonly Opened[],
  { samples, seqLen: length, windows, seed }: RunOptions,
  model: { tokenizer: Tokenizer; vocabulary: number; ends(): Promise<readonly number[]> },
  reporter: Reporter,
): Promise<CalibrationText[]> {
  const [{ tokenizer, vocabulary }, shares] = [model, sharesOf(samples, opened.length)];
  return Array.fromAsync(opened, async (corpus, i): Promise<CalibrationText> => {
    const count = shares[i];
    if (corpus !== SELF) {
      return await loadText(corpus, tokenizer, { length, count, vocabulary, ...(windows === "spread" && { seed }) });
    }
    const openings = await openingsOf(tokenizer, { ends: await model.ends(), vocabulary, length }, reporter);
    return { windows: count, openings };
  });
}

/** The texts' windows in turns, so that any run of them, such as a shard's, has its share of each. */
export function dataMixtureOf(run: Run, texts: readonly CalibrationText[]): DataMixture {
  const own = texts.find((text) => "openings" in text);
  const writer = own && ownTextStep(run, own);
  const windows = sumOf(texts, (text) => "tokens" in text ? text.tokens.shape[0] : text.windows);
  return {
    windows,
    texts: texts.length,
    writer,
    hash: hashOfCalibration(texts.map((text) => "hash" in text ? text.hash : null)),
    async read(input): Promise<Tokens> {
      const parts = await Array.fromAsync(
        texts,
        (text) => "tokens" in text ? text.tokens : readOwnText(input(writer!)),
      );
      const length = parts[0].shape[1];
      const data = new Int32Array(windows * length);
      for (const window of range(windows)) {
        const row = Math.floor(window / parts.length);
        data.set(rowsOf(parts[window % parts.length], row, row + 1).data, window * length);
      }
      return { tokens: { data, shape: [windows, length] } };
    },
  };
}
