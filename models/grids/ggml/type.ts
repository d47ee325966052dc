import codebooks from "../../../data/ggml/codebooks.json" with { type: "json" };
import { BitFieldCodec, type BlockLayout } from "../../../formats/ggml.ts";
import { CodebookCodec, type CodebookLayout } from "../../../formats/ggml_codebook.ts";
import type { BlockType, ScaleSearch } from "../block_type.ts";
import type { NamedGrid } from "../grid.ts";
import { CodebookGrid } from "./codebook_grid.ts";
import { GgmlGrid } from "./grid.ts";
import { reorderedGrid } from "./reordered_grid.ts";

/** The block size of ggml's K and IQ types. A row that it does not divide takes a type with small blocks. */
export const LARGE_BLOCK = 256;
/** The block size of its other types, which must therefore divide every row. */
export const SMALL_BLOCK = 32;

/** One of ggml's quantized types. */
export interface GgmlType extends BlockType {
  /** Its value in ggml's `enum ggml_type`, which a GGUF file stores. */
  readonly number: number;
  /**
   * The type that llama.cpp uses instead in a row that the block does not divide. Every type of large blocks has one.
   */
  readonly standIn?: GgmlType;
  /**
   * Where the allocation of types may try it: in every row that its block divides, or only in rows that `LARGE_BLOCK`
   * does not divide. Losses are measured for the types that are tried.
   */
  readonly tried: "always" | "asStandIn";
}

/** Makes the record of a type in which each weight has a code of its own. Its codec and grid follow from its layout. */
export function scalarType(
  description: Pick<GgmlType, "name" | "number" | "standIn" | "tried"> & BlockLayout,
): GgmlType {
  const { name, number, standIn, tried, ...layout } = description;
  const codec = new BitFieldCodec(layout);
  const { blockBytes } = codec;
  const grids = new Map<ScaleSearch, GgmlGrid>();
  return {
    name,
    number,
    standIn,
    tried,
    blockSize: layout.blockSize,
    blockBytes,
    codec,
    grid(inputOrder, search = "narrow"): NamedGrid {
      const grid = grids.getOrInsertComputed(search, () => new GgmlGrid(name, layout, blockBytes, search));
      return inputOrder ? reorderedGrid(grid, inputOrder) : grid;
    },
  };
}

/** What sets one type with a codebook apart. Its table is that of its name in data/ggml/codebooks.json. */
interface CodebookDescription
  extends Pick<GgmlType, "number" | "standIn">, Omit<CodebookLayout, "magnitudes" | "codewords"> {
  readonly name: keyof typeof codebooks;
  /** As `CodebookGrid` takes it. It was measured on the weights of SmolLM2-1.7B. */
  readonly typicalLevel: number;
}

/** Makes the record of a type in which four or eight weights share an index into a table. */
export function codebookType({ name, number, standIn, typicalLevel, ...places }: CodebookDescription): GgmlType {
  const { magnitudes, codewords: lines } = codebooks[name];
  const codewords = lines.flatMap((line) => line.split(" ")).map((digits) => Array.from(digits, Number));
  const layout = { ...places, magnitudes, codewords };
  const grid = new CodebookGrid(name, layout, typicalLevel);
  return {
    name,
    number,
    standIn,
    tried: "always",
    blockSize: LARGE_BLOCK,
    blockBytes: layout.blockBytes,
    codec: new CodebookCodec(layout),
    grid: (inputOrder) => inputOrder ? reorderedGrid(grid, inputOrder) : grid,
  };
}
