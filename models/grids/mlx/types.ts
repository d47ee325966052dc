/** MLX's affine types. Each has a number of bits and a size of group. */
import type { BlockType } from "../block_type.ts";
import { MlxCodec } from "./codec.ts";
import { MlxGrid } from "./grid.ts";

/** The size of a group in mlx-lm's own files. */
const USUAL_GROUP = 64;
/** The smallest group that MLX has kernels for. It is given to rows that the usual group does not divide. */
export const SMALL_GROUP = 32;

/** The widths of a code that MLX has kernels for. */
const BITS = [2, 3, 4, 5, 6, 8];

/** One of MLX's types. Its block is one group. */
export interface MlxType extends BlockType {
  readonly bits: number;
  readonly codec: MlxCodec;
}

function affineType(bits: number, groupSize: number): MlxType {
  const name = groupSize === USUAL_GROUP ? `MLX${bits}` : `MLX${bits}_G${groupSize}`;
  const codec = new MlxCodec(bits, groupSize);
  const { blockBytes } = codec;
  const grid = new MlxGrid(name, bits, groupSize, blockBytes);
  return { name, bits, blockSize: groupSize, blockBytes, codec, grid: () => grid };
}

/** Every type, by rising size. */
export const MLX_TYPES: readonly MlxType[] = BITS.flatMap((bits) => [
  affineType(bits, USUAL_GROUP),
  affineType(bits, SMALL_GROUP),
]);

/** Gives the type of this name, which must be in the list. */
export function mlxType(name: string): MlxType {
  const type = MLX_TYPES.find((type) => type.name === name);
  if (!type) throw new RangeError(`Cannot find ${name} in the list of MLX's types`);
  return type;
}

/** The types that rows of this width get, by rising size. There are none if no group divides the width. */
export function mlxTypesFor(width: number): MlxType[] {
  const groupSize = [USUAL_GROUP, SMALL_GROUP].find((size) => width % size === 0);
  return MLX_TYPES.filter(({ blockSize }) => blockSize === groupSize);
}
