/** The typed values of which a GGUF file's metadata consists. */
import { GGUFValueType } from "@huggingface/gguf";

/** A value of a GGUF file's metadata, with its type. */
export interface Typed {
  readonly type: GGUFValueType;
  readonly subType?: GGUFValueType;
  readonly value: unknown;
}

/** Metadata by key. An undefined one is left out. */
export type Metadata = Record<string, Typed | undefined>;

/** A function for each type of metadata, which wraps a value of that type. */
export const typed = {
  text: (value: string): Typed => ({ type: GGUFValueType.STRING, value }),
  count: (value: number): Typed => ({ type: GGUFValueType.UINT32, value }),
  shortCount: (value: number): Typed => ({ type: GGUFValueType.UINT16, value }),
  integer: (value: number): Typed => ({ type: GGUFValueType.INT32, value }),
  float: (value: number): Typed => ({ type: GGUFValueType.FLOAT32, value }),
  flag: (value: boolean): Typed => ({ type: GGUFValueType.BOOL, value }),
  list: (of: "STRING" | "INT32" | "FLOAT32" | "BOOL", value: readonly (string | number | boolean)[]): Typed => (
    { type: GGUFValueType.ARRAY, subType: GGUFValueType[of], value }
  ),
};
