/** Programs that were written for the first two releases get the same JSON and file names from their options. */
import { versionOf } from "./releases.ts";
import type { Options } from "./schema.ts";

const VERSION_OF_SECOND_RELEASE = 2;

/**
 * Whether one of those releases printed the options. The top of an export's manifest then keeps their paths,
 * `cost.bitsPerWeight` counts the linear layers alone, and a GGUF file of integer or unquantized weights is named
 * `model-TYPE.gguf`.
 */
export function areFromFirstReleases(options: Partial<Options>): boolean {
  return (versionOf(options) ?? Infinity) <= VERSION_OF_SECOND_RELEASE;
}
