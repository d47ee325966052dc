/** The warning of a calibration that is too small for the balance. */
import { sitesByBlock } from "../../models/decoder.ts";
import { sitesProducedBy } from "../../models/sites.ts";
import type { Run } from "../../stages/run.ts";

/**
 * The balance fits a full matrix to the values of each attention head. With fewer tokens than channels in a head, their
 * second moment is singular, and the matrix magnifies the directions that calibration missed. In tiny random models,
 * the result was worse than plain rounding at up to one token for each channel, and always better from four on.
 */
const MIN_TOKENS_PER_HEAD_CHANNEL = 8;

/** Warns if the run's balance would overfit its calibration text. */
export function warnOfFewTokens({ recipe, model, reporter }: Pick<Run, "recipe" | "model" | "reporter">): void {
  if (recipe.balance.mode === "off") return;
  const { calibrationWindows, windowLength } = recipe;
  const attentionSites = sitesProducedBy("attention", sitesByBlock(model.decoder).flat());
  const headSize = Math.max(0, ...attentionSites.map(({ producer }) => producer.headSize));
  const tokens = calibrationWindows * windowLength;
  const needed = MIN_TOKENS_PER_HEAD_CHANNEL * headSize;
  if (tokens >= needed) return;
  const neededWindows = Math.ceil(needed / windowLength);
  reporter.warn(
    `${tokens} calibration tokens are too few to balance attention heads of ${headSize} channels, so the model may ` +
      `be worse than with plain rounding. Give --samples ${neededWindows} or more, or --balance off.`,
  );
}
