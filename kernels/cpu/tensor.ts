import { type NdArray, sizeOf } from "../../base/array.ts";
import { allocateBuffer } from "../../base/buffers.ts";
import type { Tensor } from "../tensor.ts";

/** Free buffers beyond either limit go back to the system, the oldest first. */
const MAX_POOL_BYTES = 64 * 2 ** 20;
const MAX_POOL_BUFFERS = 512;

/** A tensor of the CPU back end: a typed array that ONNX Runtime and the Wasm workers use in place. */
export class CpuTensor implements Tensor {
  readonly shape: readonly number[];
  readonly dtype: Tensor["dtype"];
  #data: Float32Array | Int8Array | undefined;
  readonly #pool: BufferPool | undefined;

  constructor({ data, shape }: NdArray<Float32Array | Int8Array>, pool?: BufferPool) {
    this.shape = shape;
    this.dtype = data instanceof Int8Array ? "i8" : "f32";
    this.#data = data;
    this.#pool = pool;
  }

  get data(): Float32Array | Int8Array {
    if (!this.#data) throw new TypeError(`A tensor [${this.shape}] was used after it was disposed`);
    return this.#data;
  }

  [Symbol.dispose](): void {
    if (this.#data) this.#pool?.recycle(this.#data.buffer as ArrayBuffer);
    this.#data = undefined;
  }
}

/** The array behind an f32 tensor of the CPU back end. */
export function floatsOf(tensor: Tensor): NdArray {
  const { data, shape } = tensor as CpuTensor;
  if (!(data instanceof Float32Array)) throw new TypeError(`Expected an f32 tensor on the CPU, not [${shape}]`);
  return { data, shape };
}

/**
 * Reuses buffers. Faulting in fresh pages costs more than most kernels that fill them, and the garbage collector frees
 * large buffers late.
 */
export class BufferPool implements Disposable {
  readonly #free: ArrayBuffer[] = [];
  #bytes = 0;

  /** Returns an uninitialized f32 tensor, whose buffer comes back to the pool when it is disposed. */
  take(shape: readonly number[]): CpuTensor {
    const bytes = 4 * sizeOf(shape);
    const buffer = this.#takeFree(bytes) ?? allocateBuffer(bytes);
    return new CpuTensor({ data: new Float32Array(buffer), shape }, this);
  }

  recycle(buffer: ArrayBuffer): void {
    this.#free.push(buffer);
    this.#bytes += buffer.byteLength;
    while (this.#bytes > MAX_POOL_BYTES || this.#free.length > MAX_POOL_BUFFERS) this.#dropOldest();
  }

  [Symbol.dispose](): void {
    while (this.#free.length > 0) this.#dropOldest();
  }

  #takeFree(bytes: number): ArrayBuffer | undefined {
    const index = this.#free.findLastIndex((buffer) => buffer.byteLength === bytes);
    if (index < 0) return undefined;
    this.#bytes -= bytes;
    return this.#free.splice(index, 1)[0];
  }

  #dropOldest(): void {
    const buffer = this.#free.shift()!;
    this.#bytes -= buffer.byteLength;
    buffer.transfer(0); // Frees the memory now.
  }
}
