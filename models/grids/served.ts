/** The list of served formats. docs/adding-a-format.md says how to add one. */
import type { ServedFormat } from "./served/format.ts";
import { bf16 } from "./served/formats/bf16.ts";
import { f16 } from "./served/formats/f16.ts";
import { fp8 } from "./served/formats/fp8.ts";
import { iq2_m } from "./served/formats/iq2_m.ts";
import { iq2_s } from "./served/formats/iq2_s.ts";
import { iq2_xs } from "./served/formats/iq2_xs.ts";
import { iq2_xxs } from "./served/formats/iq2_xxs.ts";
import { iq3_m } from "./served/formats/iq3_m.ts";
import { iq3_s } from "./served/formats/iq3_s.ts";
import { iq3_xs } from "./served/formats/iq3_xs.ts";
import { iq3_xxs } from "./served/formats/iq3_xxs.ts";
import { iq4_nl } from "./served/formats/iq4_nl.ts";
import { iq4_xs } from "./served/formats/iq4_xs.ts";
import { mlx2 } from "./served/formats/mlx2.ts";
import { mlx3 } from "./served/formats/mlx3.ts";
import { mlx4 } from "./served/formats/mlx4.ts";
import { mlx5 } from "./served/formats/mlx5.ts";
import { mlx6 } from "./served/formats/mlx6.ts";
import { mlx8 } from "./served/formats/mlx8.ts";
import { mxfp4 } from "./served/formats/mxfp4.ts";
import { nvfp4 } from "./served/formats/nvfp4.ts";
import { q2_k } from "./served/formats/q2_k.ts";
import { q2_k_s } from "./served/formats/q2_k_s.ts";
import { q3_k_l } from "./served/formats/q3_k_l.ts";
import { q3_k_m } from "./served/formats/q3_k_m.ts";
import { q3_k_s } from "./served/formats/q3_k_s.ts";
import { q4_0 } from "./served/formats/q4_0.ts";
import { q4_1 } from "./served/formats/q4_1.ts";
import { q4_k_m } from "./served/formats/q4_k_m.ts";
import { q4_k_s } from "./served/formats/q4_k_s.ts";
import { q5_0 } from "./served/formats/q5_0.ts";
import { q5_1 } from "./served/formats/q5_1.ts";
import { q5_k_m } from "./served/formats/q5_k_m.ts";
import { q5_k_s } from "./served/formats/q5_k_s.ts";
import { q6_k } from "./served/formats/q6_k.ts";
import { q8_0 } from "./served/formats/q8_0.ts";
import { w4a16 } from "./served/formats/w4a16.ts";
import { w4a4 } from "./served/formats/w4a4.ts";
import { w4a8 } from "./served/formats/w4a8.ts";
import { w8a8 } from "./served/formats/w8a8.ts";

/** Every format, in the order in which the help lists them. Each is a choice of `--grid` and a preset. */
export const SERVED_FORMATS = [
  iq2_xxs,
  iq2_xs,
  iq2_s,
  iq2_m,
  q2_k_s,
  q2_k,
  iq3_xxs,
  iq3_xs,
  iq3_s,
  iq3_m,
  q3_k_s,
  q3_k_m,
  q3_k_l,
  iq4_xs,
  iq4_nl,
  q4_0,
  q4_1,
  q4_k_s,
  q4_k_m,
  q5_0,
  q5_1,
  q5_k_s,
  q5_k_m,
  q6_k,
  q8_0,
  bf16,
  f16,
  mlx2,
  mlx3,
  mlx4,
  mlx5,
  mlx6,
  mlx8,
  w4a16,
  w4a8,
  nvfp4,
  w4a4,
  mxfp4,
  fp8,
  w8a8,
] as const satisfies readonly ServedFormat[];

/** The name of a served format. */
export type ServedFormatName = typeof SERVED_FORMATS[number]["name"];

/** Gives the format that a value of `--grid` names, or undefined for `integer`. */
export function servedFormat(name: string | undefined): ServedFormat<ServedFormatName> | undefined {
  return SERVED_FORMATS.find((format) => format.name === name);
}
