/** Opens, checks and tokenizes the texts of `--eval`. */
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { type Corpus, type CorpusOptions, openCorpus } from "../../formats/text/corpus.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import type { Text } from "../../stages/run.ts";
import type { RunOptions } from "../options/schema.ts";
import { DEFAULT_TEXT } from "../options/recipe.ts";
import type { CalibrationText } from "./calibration.ts";
import { loadText, overlaps } from "./texts.ts";

/** Checks that each text can be read, and that no two have the same name. Returns them by how `--eval` names them. */
export async function openEvaluation(
  references: readonly string[],
  options: Omit<CorpusOptions, "role">,
): Promise<Map<string, Corpus>> {
  const corpora = new Map<string, Corpus>();
  for (const reference of new Set(references)) {
    corpora.set(reference, await openCorpus(reference, { ...options, role: "evaluation" }));
  }
  const names = [...corpora.values()].map(({ name }) => name);
  const duplicate = names.find((name, index) => names.indexOf(name) < index);
  if (duplicate !== undefined) {
    throw new InputError(`Two texts of --eval are both named "${duplicate}". Rename one, since scores go by name.`);
  }
  return corpora;
}

/** Tokenizes the windows of each text that are to be scored. */
export function loadEvaluation(
  corpora: ReadonlyMap<string, Corpus>,
  { seqLen, evalWindows }: RunOptions,
  tokenizer: Tokenizer,
  vocabulary: number,
): Promise<Text[]> {
  return Array.fromAsync(corpora, ([reference, corpus]) => {
    const defaultCount = reference === DEFAULT_TEXT.name ? DEFAULT_TEXT.evalWindows : undefined;
    return loadText(corpus, tokenizer, { length: seqLen, count: evalWindows ?? defaultCount, vocabulary });
  });
}

/** Warns of each scored text that has a passage in common with the calibration text. */
export function warnOfOverlap(
  calibration: readonly CalibrationText[],
  evaluation: readonly Text[],
  reporter: Reporter,
): void {
  const calibrationTexts = calibration.filter((text) => "tokens" in text);
  for (const text of evaluation) {
    if (!calibrationTexts.some((calibrationText) => overlaps(calibrationText, text))) continue;
    reporter.warn(
      `"${text.name}" is scored on text that calibration also sees, so the quantized model will look too good.`,
    );
  }
}
