import { join } from "node:path";
import { discard, type NdArray, sizeOf } from "../base/array.ts";
import { InputFile, writeAt } from "../formats/file_io.ts";
import type { Backend } from "../kernels/backend.ts";
import type { BorrowedTensor, Tensor } from "../kernels/tensor.ts";

/** The bytes of hidden states that may be kept on the device and in host memory. On the CPU both are host memory. */
export interface SpoolCapacity {
  readonly device: number;
  readonly memory: number;
  /** Is called with the size of each tensor that is written to disk. */
  onSpill?(bytes: number): void;
}

/** Where one window's hidden states are: on the `device`, in `memory`, or else on disk. */
interface Entry {
  readonly shape: readonly number[];
  readonly device?: Tensor;
  readonly memory?: NdArray;
}

function byteSizeOf(shape: readonly number[]): number {
  return Float32Array.BYTES_PER_ELEMENT * sizeOf(shape);
}

function keyOf(name: string, index: number): string {
  return `${name}-${index}`;
}

/**
 * Holds the hidden states of many windows, each under a name and an index. It keeps them on the device while there is
 * room, then in host memory, and writes the rest to files in `folder`.
 */
export class Spool implements Disposable {
  readonly #backend: Backend;
  readonly #folder: string;
  readonly #room: SpoolCapacity;
  readonly #used = { device: 0, memory: 0 };
  readonly #entries = new Map<string, Entry>();
  /** Buffers that were used to read from disk, and are free for the next read. */
  readonly #spareBuffers: ArrayBuffer[] = [];

  constructor(backend: Backend, folder: string, room: SpoolCapacity) {
    this.#backend = backend;
    this.#folder = folder;
    this.#room = room;
  }

  /** Whether there is room for a tensor in that place. */
  fits({ shape }: Tensor, place: "device" | "memory" = "device"): boolean {
    return this.#used[place] + byteSizeOf(shape) <= this.#room[place];
  }

  /** The bytes of the room on the device that no hidden states take. */
  get spareDeviceBytes(): number {
    return this.#room.device - this.#used.device;
  }

  has(name: string, index: number): boolean {
    return this.#entries.has(keyOf(name, index));
  }

  /** Takes ownership of `tensor`. It replaces any tensor with this name and index, which must not be in use. */
  async put(name: string, index: number, tensor: Tensor): Promise<void> {
    const key = keyOf(name, index);
    const { shape } = tensor;
    this.#release(key);
    if (this.fits(tensor, "device")) {
      this.#used.device += byteSizeOf(shape);
      this.#entries.set(key, { shape, device: tensor });
      return;
    }
    using source = tensor;
    if (this.fits(source, "memory")) {
      this.#used.memory += byteSizeOf(shape);
      const memory = await this.#backend.download(source);
      this.#entries.set(key, { shape, memory });
      return;
    }
    // Without truncation, the file's pages are reused from one block to the next.
    using file = await Deno.open(join(this.#folder, key), { write: true, create: true });
    const array = await this.#backend.view(source);
    writeAt(file, 0, array.data);
    // On a GPU the view is a copy in host memory, which can be freed at once.
    if (this.#backend.capabilities.separateMemory) discard(array);
    this.#room.onSpill?.(byteSizeOf(shape));
    this.#entries.set(key, { shape });
  }

  /** Gives a tensor on the device, which is valid until the result is disposed. The spool keeps its hidden states. */
  async get(name: string, index: number): Promise<BorrowedTensor> {
    const key = keyOf(name, index);
    const { shape, device, memory } = this.#entries.get(key)!;
    if (device) return { tensor: device, [Symbol.dispose](): void {} };
    if (memory) {
      const tensor = this.#backend.upload(memory);
      return { tensor, [Symbol.dispose]: () => tensor[Symbol.dispose]() };
    }
    const spare = this.#spareBuffers.pop() ?? new ArrayBuffer(0);
    // Growing by `transfer` frees the smaller buffer at once.
    const buffer = spare.byteLength >= byteSizeOf(shape) ? spare : spare.transfer(byteSizeOf(shape));
    using file = await InputFile.open(join(this.#folder, key));
    const data = file.readInto(0, new Float32Array(buffer, 0, sizeOf(shape)));
    const tensor = this.#backend.upload({ data, shape });
    return {
      tensor,
      [Symbol.dispose]: (): void => {
        tensor[Symbol.dispose]();
        this.#spareBuffers.push(buffer);
      },
    };
  }

  /** Frees the hidden states with this name and index, if there are any. */
  drop(name: string, index: number): void {
    this.#release(keyOf(name, index));
  }

  [Symbol.dispose](): void {
    for (const key of this.#entries.keys()) this.#release(key);
    for (const buffer of this.#spareBuffers.splice(0)) buffer.transfer(0);
  }

  #release(key: string): void {
    const entry = this.#entries.get(key);
    if (entry?.device) {
      this.#used.device -= byteSizeOf(entry.shape);
      entry.device[Symbol.dispose]();
    }
    if (entry?.memory) {
      this.#used.memory -= byteSizeOf(entry.shape);
      discard(entry.memory);
    }
    this.#entries.delete(key);
  }
}
