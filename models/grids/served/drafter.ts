/** The types of a drafter's tensors in a quantized GGUF file. They are fixed, since no loss is measured for them. */
import { sizeOf, sumOf } from "../../../base/array.ts";
import { DRAFTER_INPUTS, type DrafterShapes } from "../../checkpoint/drafter.ts";
import { linearTensor } from "../../decoder.ts";
import { bytesIn } from "../block_type.ts";
import { type GgmlType, LARGE_BLOCK } from "../ggml/type.ts";
import { IQ4_NL } from "../ggml/types/iq4_nl.ts";
import { Q4_K } from "../ggml/types/q4_k.ts";
import { Q8_0 } from "../ggml/types/q8_0.ts";

/** A drafter changes only the speed, so it gets 4.5 bits unless the file's weights have at least this many. */
const MIN_BITS_FOR_Q8_0 = 6;

/** Gives the type of a drafter's tensor in a file whose weights have so many `bits`, or undefined for f32. */
export function drafterTypeOf({ decoder, shapes }: DrafterShapes, name: string, bits: number): GgmlType | undefined {
  const isMatrix = name === DRAFTER_INPUTS.projection || linearTensor(decoder, name)?.part === "weight";
  if (!isMatrix) return undefined;
  if (bits >= MIN_BITS_FOR_Q8_0) return Q8_0;
  return shapes.get(name)![1] % LARGE_BLOCK === 0 ? Q4_K : IQ4_NL;
}

/** The bytes that a drafter's tensors take in such a file. */
export function drafterBytes(drafter: DrafterShapes, bits: number): number {
  return sumOf([...drafter.shapes], ([name, shape]) => {
    const type = drafterTypeOf(drafter, name, bits);
    return type ? bytesIn(type, sizeOf(shape)) : Float32Array.BYTES_PER_ELEMENT * sizeOf(shape);
  });
}
