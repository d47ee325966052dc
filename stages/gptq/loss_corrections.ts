/**
 * The predicted losses take the rounding errors of all tokens as independent, and know nothing of GPTQ. For most tensors
 * those two faults are small and cancel. This file corrects the two kinds of tensor for which they do not.
 */
import { mapValues } from "../../base/records.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import type { Losses } from "../../models/grids/allocation.ts";
import { attentionIn } from "../../models/sites.ts";

/** The head's input lies mostly in a few directions, in which GPTQ cancels the errors. */
const HEAD_FACTOR = 0.5;
/** Attention adds up the values of many similar tokens, whose errors are similar too. */
const VALUE_FACTOR = 1.5;

/** The losses that the tensors will have when GPTQ rounds them. */
export function lossesUnderGptq(losses: Losses, decoder: Decoder): Losses {
  const factors = new Map([["head.weight", HEAD_FACTOR]]);
  for (const [layer, sites] of sitesByBlock(decoder).entries()) {
    const value = attentionIn(sites)?.producer.value;
    if (value) factors.set(`blocks.${layer}.${value}.weight`, VALUE_FACTOR);
  }
  return mapValues(losses, (byType, tensor) => mapValues(byType, (loss) => loss! * (factors.get(tensor) ?? 1)));
}
