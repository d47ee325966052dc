import { type NdArray, toF32 } from "../../base/array.ts";
import { addScaled, identity, multiplySync, transpose } from "../../kernels/linalg/mod.ts";
import { hadamardCore } from "../rotations/hadamard.ts";
import type { Rotation } from "../rotations/rotation.ts";
import type { Transform } from "./transform.ts";

/** The core of a Hadamard transform whose width is a power of two. */
const TRIVIAL_CORE: NdArray = { data: Float32Array.of(1), shape: [1, 1] };

/** Returns the Hadamard transform of a width, without random signs. */
export function hadamardTransform(width: number): Transform {
  const { core } = hadamardCore(width);
  return { core: core ? toF32(core) : TRIVIAL_CORE };
}

/** Converts a rotation to the form that the kernels apply: signs, a fast Hadamard transform and a low-rank update. */
export function rotationTransform({ signs, core, basis, turn }: Rotation): Transform {
  const initial = { scale: toF32(signs), core: core ? toF32(core) : TRIVIAL_CORE };
  if (!basis || !turn) return initial;
  const kMinusIdentity = addScaled(turn, identity(turn.shape[0]), -1);
  const update = multiplySync(basis, kMinusIdentity);
  return { ...initial, read: toF32(transpose(basis)), write: toF32(transpose(update)) };
}

/** Returns the transform that subtracts from each vector the mean of its channels. */
export function centring(width: number): Transform {
  const filled = (value: number): NdArray => ({ data: new Float32Array(width).fill(value), shape: [1, width] });
  return { read: filled(1), write: filled(-1 / width) };
}
