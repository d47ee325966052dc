/** The list of ggml's quantized types. docs/adding-a-format.md says how to add one. */
import type { GgmlType } from "./ggml/type.ts";
import { IQ2_S } from "./ggml/types/iq2_s.ts";
import { IQ2_XS } from "./ggml/types/iq2_xs.ts";
import { IQ2_XXS } from "./ggml/types/iq2_xxs.ts";
import { IQ3_S } from "./ggml/types/iq3_s.ts";
import { IQ3_XXS } from "./ggml/types/iq3_xxs.ts";
import { IQ4_NL } from "./ggml/types/iq4_nl.ts";
import { IQ4_XS } from "./ggml/types/iq4_xs.ts";
import { Q2_K } from "./ggml/types/q2_k.ts";
import { Q3_K } from "./ggml/types/q3_k.ts";
import { Q4_0 } from "./ggml/types/q4_0.ts";
import { Q4_1 } from "./ggml/types/q4_1.ts";
import { Q4_K } from "./ggml/types/q4_k.ts";
import { Q5_0 } from "./ggml/types/q5_0.ts";
import { Q5_1 } from "./ggml/types/q5_1.ts";
import { Q5_K } from "./ggml/types/q5_k.ts";
import { Q6_K } from "./ggml/types/q6_k.ts";
import { Q8_0 } from "./ggml/types/q8_0.ts";
import type { NamedGrid } from "./grid.ts";

/** Every type, by rising bits per weight. If two are equal in size and in loss, allocation takes the earlier. */
export const GGML_TYPES: readonly GgmlType[] = [
  IQ2_XXS,
  IQ2_XS,
  IQ2_S,
  Q2_K,
  IQ3_XXS,
  Q3_K,
  IQ3_S,
  IQ4_XS,
  IQ4_NL,
  Q4_K,
  Q4_0,
  Q4_1,
  Q5_0,
  Q5_K,
  Q5_1,
  Q6_K,
  Q8_0,
];

/** Gives the type of this name, which must be in the list. */
export function ggmlType(name: string): GgmlType {
  const type = GGML_TYPES.find((type) => type.name === name);
  if (!type) throw new RangeError(`Cannot find ${name} in the list of ggml's types`);
  return type;
}

/** Gives the grid of the type of this name. */
export function ggmlGrid(name: string): NamedGrid {
  return ggmlType(name).grid();
}
