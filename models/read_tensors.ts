/** Reads a group of a model's tensors, or scattered rows of one, into host memory. */
import { discard, type HalfArray, type NdArray, range, sizeOf } from "../base/array.ts";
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
  const shape = model.shapes.get(name)!.with(0, rows.length);
  const data = new Float32Array(sizeOf(shape));
  for (const group of groupIntoReads(rows, shape)) copyRows(data, await model.read(name, group.span), rows, group);
  return { data, shape };
}

/** Like `readRows`, but leaves 16-bit floats as they are. It gives undefined where `Model.readHalves` does. */
export async function readHalfRows(
  model: Model,
  name: string,
  rows: ArrayLike<number>,
): Promise<HalfArray | undefined> {
  const shape = model.shapes.get(name)!.with(0, rows.length);
  let result: HalfArray | undefined;
  for (const group of groupIntoReads(rows, shape)) {
    const halves = await model.readHalves?.(name, group.span);
    if (!halves) return undefined;
    result ??= { dtype: halves.dtype, data: new Uint16Array(sizeOf(shape)), shape };
    copyRows(result.data, halves, rows, group);
  }
  return result;
}

/** Some of the wanted rows, which one read fetches. */
interface ReadGroup {
  /** Their indices among the wanted rows. */
  readonly indices: readonly number[];
  /** The rows `[start, end)` of the tensor that the read covers. */
  readonly span: readonly [number, number];
}

/** Copies a group's rows from what its read has fetched to their places in `target`, and frees the former. */
function copyRows(
  target: Float32Array | Uint16Array,
  fetched: NdArray | HalfArray,
  rows: ArrayLike<number>,
  { indices, span: [firstRow] }: ReadGroup,
): void {
  const width = sizeOf(fetched.shape.slice(1));
  for (const index of indices) {
    const start = (rows[index] - firstRow) * width;
    target.set(fetched.data.subarray(start, start + width), index * width);
  }
  discard(fetched);
}

/** Sorts the indices of `rows` by row, and cuts them into groups that one read can fetch each. */
function groupIntoReads(rows: ArrayLike<number>, shape: readonly number[]): ReadGroup[] {
  const width = sizeOf(shape.slice(1));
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
  return groups.map((indices) => ({ indices, span: [rows[indices[0]], rows[indices.at(-1)!] + 1] }));
}
