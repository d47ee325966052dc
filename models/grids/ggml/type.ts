import { BitFieldCodec, type BlockLayout } from "../../../formats/ggml.ts";
import type { BlockType } from "../block_type.ts";
import { GgmlGrid, ReorderedGgmlGrid } from "./grid.ts";

/** The block size of ggml's K and IQ types. A row that it does not divide takes a type with small blocks. */
export const LARGE_BLOCK = 256;
/** The block size of its other types, which must therefore divide every row. */
export const SMALL_BLOCK = 32;

/** One of ggml's quantized types. A type with a codebook implements this with a codec and a grid of its own. */
export interface GgmlType extends BlockType {
  /** Its value in ggml's `enum ggml_type`, which a GGUF file stores. */
  readonly number: number;
  /**
   * The type that llama.cpp uses instead in a row that the block does not divide. Every type of large blocks has one.
   */
  readonly standIn?: GgmlType;
  /**
   * Where the allocation of types may try it: in every row that its block divides, only in rows that `LARGE_BLOCK` does
   * not divide, or nowhere. Losses are measured for the types that are tried.
   */
  readonly tried: "always" | "asStandIn" | "never";
}

/** Makes the record of a type in which each weight has a code of its own. Its codec and grid follow from its layout. */
export function scalarType(
  description: Pick<GgmlType, "name" | "number" | "standIn" | "tried"> & BlockLayout,
): GgmlType {
  const { name, number, standIn, tried, ...layout } = description;
  const codec = new BitFieldCodec(layout);
  const { blockBytes } = codec;
  const grid = new GgmlGrid(name, layout, blockBytes);
  return {
    name,
    number,
    standIn,
    tried,
    blockSize: layout.blockSize,
    blockBytes,
    codec,
    grid: (inputOrder) => inputOrder ? new ReorderedGgmlGrid(name, layout, blockBytes, inputOrder) : grid,
  };
}
