/** Moves arrays between the host and a back end's device. */
import { setImmediate } from "node:timers/promises";
import { discard, type HalfArray, type NdArray, sizeOf, spans, sumOf } from "../base/array.ts";
import { allocateBuffer, recycle } from "../base/buffers.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "./backend.ts";
import type { Graph, Operand } from "./graph.ts";
import { bundle, sharedBy, type Tensor, type Tensors } from "./tensor.ts";

type HostArray = NdArray<Float32Array | Int8Array>;

/** The number of elements that `adoptRows` reads and uploads at a time. */
const UPLOAD_CHUNK_FLOATS = 2 ** 22;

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
 * chunks, which reuse the same host memory: fresh pages for a whole weight cost more than reading it. If the back end
 * has `writeHalves`, a chunk may have 16-bit floats.
 */
export async function adoptRows(
  backend: Backend,
  shape: readonly number[],
  read: (rows: [number, number]) => NdArray | Promise<NdArray | HalfArray>,
): Promise<Tensor> {
  const chunkFloats = backend.capabilities.separateMemory ? UPLOAD_CHUNK_FLOATS : sizeOf(shape);
  let whole: Tensor | undefined;
  for (const rows of spans(shape[0], Math.ceil(chunkFloats / sizeOf(shape.slice(1))))) {
    const array = await read(rows);
    const hasHalves = "dtype" in array;
    if (!hasHalves && array.shape[0] === shape[0]) return adopt(backend, array);
    whole ??= backend.zeros(shape);
    const target = backend.rows(whole, ...rows);
    if (hasHalves) {
      await backend.writeHalves!(target, array);
      recycle(array.data);
    } else {
      using chunk = adopt(backend, array);
      await backend.copy(target, chunk);
    }
    // Reading and uploading never reach the event loop, without which a file that is saved in the background stalls.
    await setImmediate();
  }
  return whole!;
}

/** Cuts a tensor into `count` views of equally many rows, and takes ownership of it. The last view to go frees it. */
export function splitRows(backend: Backend, whole: Tensor, count: number): Tensor[] {
  const views = spans(whole.shape[0], whole.shape[0] / count).map((rows) => backend.rows(whole, ...rows));
  const release = sharedBy(views, whole);
  for (const view of views) view[Symbol.dispose] = (): void => release(view);
  return views;
}

/** The table for `uploadCodes` in which each code stands for itself. */
const PLAIN_CODES = new Float32Array(new Int8Array(256).map((_, byte) => byte));

/** Makes an f32 tensor from int8 codes. Code c becomes `valueOfCode[c & 255]`, which is c unless that is given. */
export async function uploadCodes(
  backend: Backend,
  codes: NdArray<Int8Array>,
  valueOfCode: Float32Array = PLAIN_CODES,
): Promise<Tensor> {
  if (backend.uploadCodes) return await backend.uploadCodes(codes, valueOfCode);
  const { data, shape } = codes;
  const values = new Float32Array(allocateBuffer(4 * data.length));
  for (let i = 0; i < data.length; i++) values[i] = valueOfCode[data[i] & 255];
  return adopt(backend, { data: values, shape });
}

/** Downloads an f32 tensor of whole numbers from −128 to 127. */
export async function downloadCodes(backend: Backend, tensor: Tensor): Promise<NdArray<Int8Array>> {
  if (backend.downloadCodes) return await backend.downloadCodes(tensor);
  const { data, shape } = await backend.view(tensor);
  return { data: new Int8Array(data), shape };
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
