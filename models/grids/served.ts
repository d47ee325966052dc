/** The list of served formats. docs/adding-a-format.md says how to add one. */
import type { ServedFormat } from "./served/format.ts";
import { fp8 } from "./served/formats/fp8.ts";
import { iq4_nl } from "./served/formats/iq4_nl.ts";
import { iq4_xs } from "./served/formats/iq4_xs.ts";
import { mxfp4 } from "./served/formats/mxfp4.ts";
import { nvfp4 } from "./served/formats/nvfp4.ts";
import { q2_k } from "./served/formats/q2_k.ts";
import { q3_k_m } from "./served/formats/q3_k_m.ts";
import { q4_k_m } from "./served/formats/q4_k_m.ts";
import { q5_k_m } from "./served/formats/q5_k_m.ts";
import { q6_k } from "./served/formats/q6_k.ts";

/** Every format, in the order in which the help lists them. Each is a choice of `--grid` and a preset. */
export const SERVED_FORMATS = [
  q2_k,
  q3_k_m,
  q4_k_m,
  q5_k_m,
  q6_k,
  iq4_nl,
  iq4_xs,
  nvfp4,
  mxfp4,
  fp8,
] as const satisfies readonly ServedFormat[];

/** The name of a served format. */
export type ServedFormatName = typeof SERVED_FORMATS[number]["name"];

/** Gives the format that a value of `--grid` names, or undefined for `integer`. */
export function servedFormat(name: string | undefined): ServedFormat<ServedFormatName> | undefined {
  return SERVED_FORMATS.find((format) => format.name === name);
}
