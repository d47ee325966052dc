/** The part `feedback`, which predicts by a formula what error feedback gains on texts that calibration did not see. */
import { join, resolve } from "node:path";
import { sumOf } from "../../../base/array.ts";
import { splitReferences } from "../../../formats/text/references.ts";
import { table } from "../../cli/table.ts";
import type { LayerLosses } from "../jobs/feedback.ts";
import type { Runner } from "../runner.ts";
import type { Settings } from "../settings.ts";
import { textPaths } from "../source_text.ts";

/** The predicted losses of the layers in a few blocks of one model. */
export interface Feedback {
  readonly model: string;
  readonly layers: readonly LayerLosses[];
}

/** Calibrates on the first text of `--calibrations`, and takes the formula's mean over each of `--texts`. */
export async function measureFeedback(runner: Runner, settings: Settings): Promise<Feedback> {
  const { model, samples, seqLen, evalWindows } = settings;
  await using scratch = runner.tempFolder();
  const [calibration] = await splitReferences(settings.calibrations);
  const texts = await textPaths(await splitReferences(settings.texts), scratch.path);
  const store = join(resolve(settings.keep ?? scratch.path), "store");
  const options = { model, samples, seqLen, evalWindows, calibration, eval: texts, store };
  const layers = await runner.runJob("feedback: applying the formula", "predictFeedback", {
    options,
    scratch: scratch.path,
  });
  return { model, layers };
}

/** Formats the losses as paragraphs for the terminal. */
export function showFeedback({ model, layers }: Feedback): string[] {
  const byBlock = Map.groupBy(layers.toSorted((a, b) => a.layer - b.layer), ({ text, layer }) => `${layer} ${text}`);
  const rows = [...byBlock.values()].flatMap((block) =>
    block.map(({ text, layer, linear, plain, columns, columnsAndRows }) => [
      text,
      `${layer}`,
      linear,
      `${(100 * plain / sumOf(block, ({ plain }) => plain)).toFixed(0)}%`,
      (columns / plain).toFixed(2),
      (columnsAndRows / plain).toFixed(2),
    ])
  );
  return [
    `Predicted losses in ${model} with error feedback, as shares of the loss of plain rounding`,
    table([["text", "block", "layer", "of the block's loss", "GPTQ", "and between rows"], ...rows], 3),
  ];
}
