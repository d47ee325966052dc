import { discard, type NdArray, sizeOf, spans, sumOf } from "../base/array.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "./backend.ts";
import type { Graph, Operand } from "./graph.ts";
import { bundle, type Tensor, type Tensors } from "./tensor.ts";

/** Puts named arrays on the device. */
export function uploadAll<Name extends string>(
  backend: Backend,
  arrays: Record<Name, NdArray<Float32Array | Int8Array>>,
): Tensors<Name> {
  const entries = Object.entries<NdArray<Float32Array | Int8Array>>(arrays);
  return bundle(
    Object.fromEntries(entries.map(([name, array]) => [name, backend.upload(array)])) as Record<Name, Tensor>,
  );
}

/** Like `uploadAll`, for arrays that nothing else will read: each is discarded with its tensor. */
export function adoptAll<Name extends string>(
  backend: Backend,
  arrays: Record<Name, NdArray<Float32Array | Int8Array>>,
): Tensors<Name> {
  return bundle(mapValues<Name, NdArray<Float32Array | Int8Array>, Tensor>(arrays, (array) => adopt(backend, array)));
}

/** Puts an array on the device, and discards it as soon as the tensor no longer needs it. */
export function adopt(backend: Backend, array: NdArray<Float32Array | Int8Array>): Tensor {
  const tensor = backend.upload(array);
  if (backend.capabilities.separateMemory) {
    discard(array);
    return tensor;
  }
  const release = tensor[Symbol.dispose].bind(tensor);
  tensor[Symbol.dispose] = (): void => {
    release();
    discard(array);
  };
  return tensor;
}

/** The numbers that `adoptRows` reads at a time. */
const PIECE = 2 ** 21;

/**
 * `adopt` for an array that `read` gives by its rows. A device gets it in pieces, which reuse the host's memory: fresh
 * pages for a whole weight cost more than reading it.
 */
export async function adoptRows(
  backend: Backend,
  shape: readonly number[],
  read: (rows: [number, number]) => NdArray | Promise<NdArray>,
): Promise<Tensor> {
  if (!backend.capabilities.separateMemory || sizeOf(shape) <= PIECE) return adopt(backend, await read([0, shape[0]]));
  const whole = backend.zeros(shape);
  for (const rows of spans(shape[0], Math.ceil(PIECE / sizeOf(shape.slice(1))))) {
    using piece = adopt(backend, await read(rows));
    await backend.copy(backend.rows(whole, ...rows), piece);
  }
  return whole;
}

/** The most numbers in a read-back of rows. A larger array would get fresh pages, which cost more than a wait. */
export const READ_FLOATS = 7 * 2 ** 20;

/** A matrix's rows in pieces, each to be read only, and only until the next is asked for. */
export async function* viewRows(backend: Backend, matrix: Tensor): AsyncGenerator<NdArray> {
  const [height, width] = matrix.shape;
  for (const rows of spans(height, Math.ceil(READ_FLOATS / width))) {
    const piece = await backend.view(backend.rows(matrix, ...rows));
    yield piece;
    if (backend.capabilities.separateMemory) discard(piece);
  }
}

/** Runs a graph and brings its results to the host. `put` makes an array an input for the length of the run. */
export async function compute<Name extends string>(
  backend: Backend,
  build: (graph: Graph, put: (array: NdArray) => Tensor) => Record<Name, Operand>,
): Promise<Record<Name, NdArray>> {
  using uploads = new DisposableStack();
  using results = await backend.run((graph) => build(graph, (array) => uploads.use(backend.upload(array))));
  return await downloadAll(backend, results);
}

/** Tensors that have this many numbers together come back in one read-back. */
export const JOINED_FLOATS = 2 ** 24;

/** Copies of named f32 tensors. Each read-back waits for the device, so small ones come back as one. */
export async function downloadAll<Name extends string>(
  backend: Backend,
  tensors: Record<Name, Tensor>,
): Promise<Record<Name, NdArray>> {
  const [names, all] = [Object.keys(tensors) as Name[], Object.values<Tensor>(tensors)];
  const arrays = {} as Record<Name, NdArray>;
  if (
    !backend.capabilities.slowReadBacks || all.length < 2 || sumOf(all, ({ shape }) => sizeOf(shape)) > JOINED_FLOATS
  ) {
    for (const name of names) arrays[name] = await backend.download(tensors[name]);
    return arrays;
  }
  using joined = await evaluate(backend, (graph) => graph.concat(all.map((x) => graph.reshape(x, [-1])), 0));
  const { data } = await backend.view(joined);
  let end = 0;
  all.forEach(({ shape }, i) => arrays[names[i]] = { data: data.slice(end, end += sizeOf(shape)), shape });
  return arrays;
}

/** Runs a graph with one result, which stays on the device. */
export async function evaluate(backend: Backend, build: (graph: Graph) => Operand): Promise<Tensor> {
  return (await backend.run((graph) => ({ result: build(graph) }))).result;
}
