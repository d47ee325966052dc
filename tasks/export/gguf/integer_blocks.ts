/** Stores weights on an integer grid as ggml's blocks of 32 codes and one f16 scale. No weight changes its value. */
import { bytesOf } from "../../../formats/file_io.ts";
import { narrow } from "../../../formats/floats.ts";
import { SMALL_BLOCK } from "../../../models/grids/ggml/type.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import { isLinearWeight } from "../checkpoint_model.ts";
import type { Obstacle, PlannedRun } from "../format.ts";
import type { IntegerRows } from "../integer_rows.ts";
import type { TensorType } from "./file.ts";

/** A type that can hold an integer grid's codes, with llama.cpp's number for a file of that type. */
export interface IntegerBlockType extends TensorType {
  readonly codeBits: 4 | 8;
  readonly fileType: number;
}

/** Codes of up to 4 bits are stored as Q4_0, and all others as Q8_0. */
export function integerBlockType({ bits }: IntegerFormat): IntegerBlockType {
  return bits <= 4
    ? { name: "Q4_0", number: 2, blockSize: SMALL_BLOCK, blockBytes: 18, codeBits: 4, fileType: 2 }
    : { name: "Q8_0", number: 8, blockSize: SMALL_BLOCK, blockBytes: 34, codeBits: 8, fileType: 7 };
}

/** The reasons why these blocks cannot hold a model's weights on this grid. */
export function integerBlockObstacles({ checkpoint }: PlannedRun, format: IntegerFormat): Obstacle[] {
  const obstacles: Obstacle[] = [];
  if (!format.symmetric) {
    obstacles.push({ cause: "Q4_0 and Q8_0 have no zero points", fix: { asymmetricWeights: false } });
  }
  if (format.groupSize !== null && format.groupSize % SMALL_BLOCK !== 0) {
    obstacles.push({
      cause: `A block of ${SMALL_BLOCK} weights has one scale`,
      fix: { groupSize: SMALL_BLOCK },
    });
  }
  const weights = [...checkpoint.shapes].filter(([name]) => isLinearWeight(checkpoint.decoder, name));
  const width = weights.map(([, shape]) => shape[1]).find((width) => width % SMALL_BLOCK !== 0);
  if (width !== undefined) {
    obstacles.push({ cause: `The model's width ${width} is not made of blocks of ${SMALL_BLOCK}` });
  }
  return obstacles;
}

/**
 * Packs rows that have a scale for every 32 codes. A block is its scale and then its codes. In Q4_0 a code is stored
 * plus 8, and byte j holds code j in its low half and code j + 16 in its high half.
 */
export function packIntegerBlocks(type: IntegerBlockType, rows: Omit<IntegerRows, "zeros">): Uint8Array {
  const codes = rows.codes.data;
  const scaleBytes = bytesOf(narrow("F16", rows.scales.data));
  const blocks = rows.scales.data.length;
  const half = SMALL_BLOCK / 2;
  const bytes = new Uint8Array(blocks * type.blockBytes);
  for (let block = 0; block < blocks; block++) {
    const from = block * SMALL_BLOCK;
    const to = block * type.blockBytes;
    bytes[to] = scaleBytes[2 * block];
    bytes[to + 1] = scaleBytes[2 * block + 1];
    if (type.codeBits === 8) {
      for (let j = 0; j < SMALL_BLOCK; j++) bytes[to + 2 + j] = codes[from + j];
    } else {
      for (let j = 0; j < half; j++) bytes[to + 2 + j] = (codes[from + j] + 8) | (codes[from + half + j] + 8) << 4;
    }
  }
  return bytes;
}
