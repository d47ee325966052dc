/** Reads a group of a model's tensors, or scattered rows of one, into host memory. */
import { discard, type NdArray, range, sizeOf } from "../base/array.ts";
import type { Model } from "./decoder.ts";

/** Two rows at most this many floats apart are fetched in one read, since the gap costs less than a second read. */
const MAX_GAP = 8192;

/** One read spans about this many floats at most, which bounds the memory that the gaps take. */
const MAX_READ = 2 ** 20;

/** Reads the tensors whose names start with `prefix`. The result, like `isWanted`, has their names without it. */
export async function readGroup(
  model: Model,
  prefix: string,
  isWanted: (name: string) => boolean = () => true,
): Promise<Record<string, NdArray>> {
  const arrays: Record<string, NdArray> = {};
  for (const fullName of model.shapes.keys()) {
    const name = fullName.slice(prefix.length);
    if (fullName.startsWith(prefix) && isWanted(name)) arrays[name] = await model.read(fullName);
  }
  return arrays;
}

/** Returns `tensor[rows]` without reading the whole tensor. The rows may come in any order, and may repeat. */
export async function readRows(model: Model, name: string, rows: ArrayLike<number>): Promise<NdArray> {
  const rowShape = model.shapes.get(name)!.slice(1);
  const width = sizeOf(rowShape);
  const data = new Float32Array(rows.length * width);
  for (const indices of groupIntoReads(rows, width)) {
    const firstRow = rows[indices[0]];
    const lastRow = rows[indices.at(-1)!];
    const span = await model.read(name, [firstRow, lastRow + 1]);
    for (const index of indices) {
      const start = (rows[index] - firstRow) * width;
      data.set(span.data.subarray(start, start + width), index * width);
    }
    discard(span);
  }
  return { data, shape: [rows.length, ...rowShape] };
}

/** Sorts the indices of `rows` by row, and cuts them into groups that one read can fetch each. */
function groupIntoReads(rows: ArrayLike<number>, width: number): number[][] {
  const canJoin = (group: number[], index: number): boolean => {
    const gap = (rows[index] - rows[group.at(-1)!]) * width;
    const extent = (rows[index] - rows[group[0]]) * width;
    return gap <= MAX_GAP && extent <= MAX_READ;
  };
  const groups: number[][] = [];
  for (const index of range(rows.length).sort((a, b) => rows[a] - rows[b])) {
    const group = groups.at(-1);
    if (group && canJoin(group, index)) group.push(index);
    else groups.push([index]);
  }
  return groups;
}
