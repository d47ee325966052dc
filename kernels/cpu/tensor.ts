import { type NdArray, sizeOf } from "../../base/array.ts";
import { libc } from "../../base/libc.ts";
import type { Tensor } from "../tensor.ts";

/** Free buffers beyond this many bytes go back to the system, the oldest first. */
const POOL_BYTES = 64 * 2 ** 20;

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
    if (this.#data) this.#pool?.give(this.#data.buffer as ArrayBuffer);
    this.#data = undefined;
  }
}

/** The array behind an f32 tensor of the CPU back end. */
export function floatsOf(tensor: Tensor): NdArray {
  const { data, shape } = tensor as CpuTensor;
  if (!(data instanceof Float32Array)) throw new TypeError(`Expected an f32 tensor on the CPU, not [${shape}]`);
  return { data, shape };
}

/** Reuses buffers, since fresh pages cost more than most kernels that fill them, and the collector frees them late. */
export class BufferPool implements Disposable {
  readonly #free: ArrayBuffer[] = [];
  #bytes = 0;

  /** An f32 tensor with any content. */
  take(shape: readonly number[]): CpuTensor {
    const bytes = 4 * sizeOf(shape);
    const index = this.#free.findLastIndex((buffer) => buffer.byteLength === bytes);
    if (index >= 0) this.#bytes -= bytes;
    const buffer = index >= 0 ? this.#free.splice(index, 1)[0] : allocate(bytes);
    return new CpuTensor({ data: new Float32Array(buffer), shape }, this);
  }

  give(buffer: ArrayBuffer): void {
    this.#free.push(buffer);
    this.#bytes += buffer.byteLength;
    while (this.#bytes > POOL_BYTES || this.#free.length > 512) this.#dropOldest();
  }

  [Symbol.dispose](): void {
    while (this.#free.length > 0) this.#dropOldest();
  }

  #dropOldest(): void {
    const buffer = this.#free.shift()!;
    this.#bytes -= buffer.byteLength;
    buffer.transfer(0); // Frees the memory now.
  }
}

const [HUGE_PAGE, MADV_HUGEPAGE] = [2n ** 21n, 14];

/** A large buffer asks for huge pages, which Linux often gives only on request: one fault then does for 512. */
function allocate(bytes: number): ArrayBuffer {
  const buffer = new ArrayBuffer(bytes);
  if (bytes < 4n * HUGE_PAGE) return buffer;
  const start = Deno.UnsafePointer.value(Deno.UnsafePointer.of(buffer));
  const [first, last] = [start + HUGE_PAGE - 1n, start + BigInt(bytes)].map((at) => at - at % HUGE_PAGE);
  libc()?.madvise(first, last - first, MADV_HUGEPAGE);
  return buffer;
}
