import type { BlockCodec } from "../../formats/ggml.ts";
import type { NamedGrid } from "./grid.ts";

/**
 * How scales are searched in ggml's types with sub-scales or offsets. Each search loses less than the one before it. Only
 * `fine` takes more time, and the first two give the files of earlier options. Other types have only one search.
 */
export type ScaleSearch = "narrow" | "wide" | "centred" | "fine";

/**
 * A type that a file can give to a tensor. It stores each row as blocks of a fixed size, and has a grid to round to.
 */
export interface BlockType {
  /** Stored weights and losses are filed under this name, so it can never change. */
  readonly name: string;
  /** The number of weights in a block. It must divide a row. */
  readonly blockSize: number;
  readonly blockBytes: number;
  readonly codec: BlockCodec;
  /**
   * The type's grid, which has the type's name. Without an `inputOrder`, each `search` always gives the same object,
   * which has `fitBlock`. `inputOrder` is for a weight whose inputs a file holds in another order, as head_order.ts
   * describes.
   */
  grid(inputOrder?: readonly number[], search?: ScaleSearch): NamedGrid;
}

/** The bytes that so many weights take in a type. */
export function bytesIn(
  { blockSize, blockBytes }: Pick<BlockType, "blockSize" | "blockBytes">,
  weights: number,
): number {
  return weights / blockSize * blockBytes;
}
