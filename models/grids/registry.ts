/** Finds a grid by its name, or by the arrays that it stored. */
import type { NdArray, TypedArray } from "../../base/array.ts";
import { parseBits } from "../../formats/bits.ts";
import type { GgmlType } from "../../formats/ggml.ts";
import { FloatGrid, isFloatGrid } from "./floats.ts";
import { ggmlGrid } from "./ggml.ts";
import type { Grid, QuantizedWeight } from "./grid.ts";
import { IntegerGrid } from "./integer.ts";
import type { LevelGrid } from "./level_grid.ts";
import { isMix, type Mix, MIXES } from "./mixes.ts";

/** The options that choose the weights' grid. */
interface GridOptions {
  readonly grid?: string;
  readonly bits: string;
  readonly groupSize: number | null;
  readonly asymmetricWeights: boolean;
  readonly scales?: "f16" | "bf16";
}

/** The grid that the options put weights on, or undefined if they stay as they are. For GGUF it is the main type's. */
export function gridOf(
  { grid = "integer", bits, groupSize, asymmetricWeights, scales }: GridOptions,
): Grid | undefined {
  const { weights } = parseBits(bits);
  if (!weights) return undefined;
  if (grid !== "integer") return levelGridNamed(isMix(grid) ? MIXES[grid].type : grid);
  const format = { bits: weights, groupSize, symmetric: !asymmetricWeights };
  return new IntegerGrid(scales === "bf16" ? { ...format, scales } : format);
}

/** The llama.cpp file type that the options put weights on, if any. */
export function mixOf({ grid, bits }: GridOptions): Mix | undefined {
  return isMix(grid) && parseBits(bits).weights ? grid : undefined;
}

/** Restores a weight from the arrays that its grid's `pack` stored. */
export function unpackWeight(stored: Record<string, NdArray<TypedArray>>): QuantizedWeight {
  // The array `format` holds a level grid's name as text, or an integer grid's bits and group size.
  const format = stored.format.data;
  if (format instanceof Uint8Array) return levelGridNamed(new TextDecoder().decode(format)).unpack(stored);
  return IntegerGrid.unpack(stored);
}

/** The grid of a float type, such as nvfp4, or of a ggml type, such as Q4_K. */
export function levelGridNamed(name: string): LevelGrid {
  return isFloatGrid(name) ? new FloatGrid(name) : ggmlGrid(name as GgmlType);
}
