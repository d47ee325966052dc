/** Moves arrays between the host and a back end's device. */
import { discard, type NdArray, sizeOf, spans, sumOf } from "../base/array.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "./backend.ts";
import type { Graph, Operand } from "./graph.ts";
import { bundle, type Tensor, type Tensors } from "./tensor.ts";

type HostArray = NdArray<Float32Array | Int8Array>;

/** The number of elements that `adoptRows` reads and uploads at a time. */
const UPLOAD_CHUNK_FLOATS = 2 ** 21;

/**
 * The number of elements that `viewRows` reads back at a time. A larger array would get fresh pages from the operating
 * system, which cost more than another wait for the device.
 */
export const READ_BACK_CHUNK_FLOATS = 7 * 2 ** 20;

/** `downloadAll` joins tensors into one read-back if they have at most this many elements together. */
export const JOINED_FLOATS = 2 ** 24;

/** Puts named arrays on the device. */
export function uploadAll<Name extends string>(backend: Backend, arrays: Record<Name, HostArray>): Tensors<Name> {
  return bundle(mapValues<Name, HostArray, Tensor>(arrays, (array) => backend.upload(array)));
}

/** Like `uploadAll`, but takes ownership of each array as `adopt` does. */
export function adoptAll<Name extends string>(backend: Backend, arrays: Record<Name, HostArray>): Tensors<Name> {
  return bundle(mapValues<Name, HostArray, Tensor>(arrays, (array) => adopt(backend, array)));
}

/**
 * Puts an array on the device and takes ownership of it. Its memory is freed as soon as the tensor does not need it.
 */
export function adopt(backend: Backend, array: HostArray): Tensor {
  const tensor = backend.upload(array);
  if (backend.capabilities.separateMemory) {
    discard(array);
    return tensor;
  }
  const disposeTensor = tensor[Symbol.dispose].bind(tensor);
  tensor[Symbol.dispose] = (): void => {
    disposeTensor();
    discard(array);
  };
  return tensor;
}

/**
 * Like `adopt`, for an array of which `read` returns any range of rows. A device with separate memory gets it in
 * chunks, which reuse the same host memory: fresh pages for a whole weight cost more than reading it.
 */
export async function adoptRows(
  backend: Backend,
  shape: readonly number[],
  read: (rows: [number, number]) => NdArray | Promise<NdArray>,
): Promise<Tensor> {
  if (!backend.capabilities.separateMemory || sizeOf(shape) <= UPLOAD_CHUNK_FLOATS) {
    return adopt(backend, await read([0, shape[0]]));
  }
  const whole = backend.zeros(shape);
  const rowsPerChunk = Math.ceil(UPLOAD_CHUNK_FLOATS / sizeOf(shape.slice(1)));
  for (const rows of spans(shape[0], rowsPerChunk)) {
    using chunk = adopt(backend, await read(rows));
    await backend.copy(backend.rows(whole, ...rows), chunk);
  }
  return whole;
}

/** Yields a matrix in chunks of rows. A chunk is read-only, and valid only until the next one is requested. */
export async function* viewRows(backend: Backend, matrix: Tensor): AsyncGenerator<NdArray> {
  const [height, width] = matrix.shape;
  for (const rows of spans(height, Math.ceil(READ_BACK_CHUNK_FLOATS / width))) {
    const chunk = await backend.view(backend.rows(matrix, ...rows));
    yield chunk;
    if (backend.capabilities.separateMemory) discard(chunk);
  }
}

/** Runs a graph and downloads its results. `put` uploads an array as an input, which is freed after the run. */
export async function compute<Name extends string>(
  backend: Backend,
  build: (graph: Graph, put: (array: NdArray) => Tensor) => Record<Name, Operand>,
): Promise<Record<Name, NdArray>> {
  using uploads = new DisposableStack();
  const put = (array: NdArray): Tensor => uploads.use(backend.upload(array));
  using results = await backend.run((graph) => build(graph, put));
  return await downloadAll(backend, results);
}

/** Downloads named f32 tensors. Where each read-back waits for the device, small tensors are joined into one. */
export async function downloadAll<Name extends string>(
  backend: Backend,
  tensors: Record<Name, Tensor>,
): Promise<Record<Name, NdArray>> {
  const entries = Object.entries(tensors) as [Name, Tensor][];
  const totalFloats = sumOf(entries, ([, tensor]) => sizeOf(tensor.shape));
  const shouldJoin = backend.capabilities.slowReadBacks && entries.length > 1 && totalFloats <= JOINED_FLOATS;
  const arrays = {} as Record<Name, NdArray>;
  if (!shouldJoin) {
    for (const [name, tensor] of entries) arrays[name] = await backend.download(tensor);
    return arrays;
  }
  using joined = await evaluate(backend, (graph) => {
    const flattened = entries.map(([, tensor]) => graph.reshape(tensor, [-1]));
    return graph.concat(flattened, 0);
  });
  const { data } = await backend.view(joined);
  let start = 0;
  for (const [name, { shape }] of entries) {
    const end = start + sizeOf(shape);
    arrays[name] = { data: data.slice(start, end), shape };
    start = end;
  }
  return arrays;
}

/** Runs a graph with one result, which stays on the device. */
export async function evaluate(backend: Backend, build: (graph: Graph) => Operand): Promise<Tensor> {
  const { result } = await backend.run((graph) => ({ result: build(graph) }));
  return result;
}
