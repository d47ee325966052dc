import { spans, sumOf } from "../../base/array.ts";
import { allocateBuffer } from "../../base/buffers.ts";
import { ALIGNMENT, MAX_WRITE_BYTES, type Queue, READ_TRAILER_BYTES } from "./queue.ts";

/**
 * An allocation on the device. It may be larger than a buffer can be, so it is a list of buffers ("pages"). All but
 * the last hold `pageBytes`.
 */
export interface Storage extends Disposable {
  /** The offset of its first byte, counted from the first buffer. It is 0 except in a view of another storage. */
  readonly start: number;
  readonly bytes: number;
  readonly buffers: readonly GPUBuffer[];
  readonly pageBytes: number;
  /** Arrays that were computed from this one, by name. They are disposed with it. A view cannot have any. */
  readonly derived?: Map<string, Storage>;
}

/** A view of `bytes` of a storage, from `offset` on. It needs no disposing. */
export function partOf({ buffers, pageBytes, start }: Storage, offset: number, bytes: number): Storage {
  return { buffers, pageBytes, start: start + offset, bytes, [Symbol.dispose](): void {} };
}

/**
 * How much the pool keeps for reuse. Idle buffers take at most `maxBytes`, and raise the peak of all buffers by at most
 * `bytes`. Beyond those limits, the buffers that have been idle longest are freed. Experts that take turns all free
 * their tensors at about the same time, so some two thousand `buffers` may be idle at once.
 */
export const POOL = { bytes: 2 ** 30, maxBytes: 8 * 2 ** 30, buffers: 4096 };

/** Drivers find room for a few large buffers more easily than for a huge one. */
export const MAX_PAGE_BYTES = 2 ** 30;

/** Read-backs are cut to this size, because each needs as many bytes again in host-visible memory. */
const MAX_READ_BACK_BYTES = 2 ** 26;

/** Writing to a buffer that the open batch uses forces a submission. Up to this size, a new buffer is cheaper. */
const SMALL_UPLOAD_BYTES = 2 ** 22;

/** A buffer in the pool. Its size and usage are kept beside it, because reading them from it is a call into Deno. */
interface PooledBuffer {
  readonly buffer: GPUBuffer;
  readonly size: number;
  readonly usage: number;
}

/** A range of bytes in one buffer. */
type BufferRange = Required<GPUBufferBinding>;

/** Limits on the total bytes of all buffers. */
export interface MemoryLimits {
  /** An allocation beyond this fails. */
  readonly hard: number;
  /** An allocation beyond this first frees idle buffers. It is at most `hard`. */
  readonly soft: number;
}

/** A device's memory: pooled buffers, and transfers that hide where one buffer ends and the next begins. */
export class Memory {
  readonly #queue: Queue;
  readonly #pageBytes: number;
  readonly #limits: MemoryLimits;
  /** The buffers that no storage uses, the oldest first. */
  readonly #idle: PooledBuffer[] = [];
  #idleBytes = 0;
  /** The most bytes that were in use just after a buffer was created. */
  #peakBytesInUse = 0;
  #hitHardLimit = false;

  constructor(queue: Queue, maxBufferSize: number, limits: MemoryLimits) {
    this.#limits = limits;
    this.#queue = queue;
    this.#pageBytes = Math.min(MAX_PAGE_BYTES, maxBufferSize - maxBufferSize % ALIGNMENT);
  }

  /** Whether the hard limit refused an allocation. Such a failure says nothing about the device's real capacity. */
  get hitHardLimit(): boolean {
    return this.#hitHardLimit;
  }

  /** Allocates uninitialized storage. Disposing it returns its buffers to the pool. */
  allocate(bytes: number, forUpload = false): Storage {
    const usage = GPUBufferUsage.STORAGE | GPUBufferUsage.COPY_SRC | GPUBufferUsage.COPY_DST;
    // Kernels halve their work until it fits a binding. With pages of equal size, those cuts often fall between pages.
    const pageCount = 2 ** Math.max(0, Math.ceil(Math.log2(bytes / this.#pageBytes)));
    const pageBytes = pageCount > 1 ? Math.ceil(bytes / pageCount / ALIGNMENT) * ALIGNMENT : this.#pageBytes;
    const pages = spans(bytes, pageBytes).map(([start, end]) => this.#acquire(end - start, usage, forUpload));
    const buffers = pages.map(({ buffer }) => buffer);
    const derived = new Map<string, Storage>();
    const dispose = (): void => {
      for (const storage of derived.values()) storage[Symbol.dispose]();
      buffers.length = 0;
      for (const page of pages.splice(0)) this.#release(page);
    };
    return { start: 0, bytes, buffers, pageBytes, derived, [Symbol.dispose]: dispose };
  }

  /** Frees the idle buffers. */
  trim(): void {
    while (this.#idle.length > 0) this.#freeOldest();
  }

  /** Lists the ranges of buffers that hold bytes `start` to `end`, which are counted from the first buffer. */
  locate(storage: Storage, start: number, end: number): BufferRange[] {
    const ranges: BufferRange[] = [];
    let position = start;
    while (position < end) {
      const page = Math.floor(position / storage.pageBytes);
      const offset = position % storage.pageBytes;
      const size = Math.min(end - position, storage.pageBytes - offset);
      ranges.push({ buffer: storage.buffers[page], offset, size });
      position += size;
    }
    return ranges;
  }

  /** Fills all buffers of a storage with zeros. */
  clear(storage: Storage): void {
    for (const buffer of storage.buffers) this.#queue.clear(buffer);
  }

  /** Copies `ranges` into `buffer`, one after the other from `offset` on. */
  gather(ranges: readonly BufferRange[], buffer: GPUBuffer, offset = 0): void {
    for (const range of ranges) {
      this.#queue.copy(range, buffer, offset);
      offset += range.size;
    }
  }

  /** Copies consecutive parts of `buffer` into `ranges`, which reverses `gather`. */
  scatter(buffer: GPUBuffer, ranges: readonly BufferRange[]): void {
    let offset = 0;
    for (const range of ranges) {
      this.#queue.copy({ buffer, offset, size: range.size }, range.buffer, range.offset);
      offset += range.size;
    }
  }

  /** Copies an f32 `storage` to new storage. */
  clone(storage: Storage): Storage {
    const copy = this.allocate(storage.bytes);
    this.copy(copy, storage);
    return copy;
  }

  /** Overwrites `target` with the bytes of an f32 `source`. The two must not share a buffer. */
  copy(target: Storage, source: Storage): void {
    let position = source.start;
    for (const { buffer, offset, size } of this.locate(target, target.start, target.start + source.bytes)) {
      this.gather(this.locate(source, position, position + size), buffer, offset);
      position += size;
    }
  }

  /** Copies bytes from the host to new storage. */
  upload(bytes: Uint8Array): Storage {
    const storage = this.allocate(bytes.length, true);
    for (const [page, buffer] of storage.buffers.entries()) {
      const content = bytes.subarray(page * storage.pageBytes, (page + 1) * storage.pageBytes);
      // WebGPU writes only whole words of four bytes, so the end of an int8 array may need padding.
      const alignedLength = content.length - content.length % 4;
      for (const [start, end] of spans(alignedLength, MAX_WRITE_BYTES)) {
        this.#queue.write(buffer, start, content.subarray(start, end));
      }
      if (alignedLength < content.length) {
        const lastWord = new Uint8Array(4);
        lastWord.set(content.subarray(alignedLength));
        this.#queue.write(buffer, alignedLength, lastWord);
      }
    }
    return storage;
  }

  /** Copies the bytes of an f32 `storage` to the host. */
  async download(storage: Storage): Promise<ArrayBuffer> {
    const [bytes] = await this.downloadAll([storage]);
    return bytes;
  }

  /** Copies several storages to the host, in as few read-backs as their total size allows. */
  async downloadAll(storages: readonly Storage[]): Promise<ArrayBuffer[]> {
    const results = storages.map(({ bytes }) => allocateBuffer(bytes));
    const totalBytes = sumOf(storages, ({ bytes }) => bytes);
    // The storages count as one run of bytes, of which each read-back takes a span.
    for (const [start, end] of spans(totalBytes, Math.min(MAX_READ_BACK_BYTES, this.#pageBytes - ALIGNMENT))) {
      this.#queue.faults.throwIfFailed();
      const ranges: BufferRange[] = [];
      const targets: Uint8Array[] = [];
      let position = 0;
      for (const [i, storage] of storages.entries()) {
        const from = Math.max(0, start - position);
        const to = Math.min(storage.bytes, end - position);
        position += storage.bytes;
        if (from >= to) continue;
        ranges.push(...this.locate(storage, storage.start + from, storage.start + to));
        targets.push(new Uint8Array(results[i], from, to - from));
      }
      const usage = GPUBufferUsage.MAP_READ | GPUBufferUsage.COPY_DST;
      const staging = this.#acquire(end - start + READ_TRAILER_BYTES, usage);
      this.gather(ranges, staging.buffer);
      await this.#queue.read(staging.buffer, targets);
      this.#release(staging);
    }
    return results;
  }

  /** Takes a buffer of at least `bytes` from the pool, or creates one. */
  #acquire(bytes: number, usage: number, forUpload = false): PooledBuffer {
    const size = this.#sizeClassOf(bytes);
    const index = this.#findIdle(size, usage, forUpload);
    if (index < 0) return { buffer: this.#create(size, usage), size, usage };
    this.#idleBytes -= size;
    return this.#idle.splice(index, 1)[0];
  }

  /** Rounds up to one of eight sizes per power of two, so that similar tensors share buffers and waste little. */
  #sizeClassOf(bytes: number): number {
    const step = Math.max(ALIGNMENT, 2 ** (Math.floor(Math.log2(bytes)) - 3));
    return Math.min(this.#pageBytes, Math.ceil(bytes / step) * step);
  }

  /** The index of the idle buffer to reuse, or −1 if a new one should be created. */
  #findIdle(size: number, usage: number, forUpload: boolean): number {
    const fits = (idle: PooledBuffer): boolean => idle.size === size && idle.usage === usage;
    if (!forUpload) return this.#idle.findLastIndex(fits);
    const outsideBatch = this.#idle.findLastIndex((idle) => fits(idle) && !this.#queue.openBatchUses(idle.buffer));
    if (outsideBatch >= 0) return outsideBatch;
    const newIsCheaper = size <= SMALL_UPLOAD_BYTES && !this.#wouldExceed(this.#limits.soft, size);
    return newIsCheaper ? -1 : this.#idle.findLastIndex(fits);
  }

  #create(size: number, usage: number): GPUBuffer {
    const { hard, soft } = this.#limits;
    this.#peakBytesInUse = Math.max(this.#peakBytesInUse, this.#queue.allocatedBytes - this.#idleBytes + size);
    while (this.#wouldExceed(this.#peakBytesInUse + POOL.bytes, size) && this.#idle.length > 0) this.#freeOldest();
    // A buffer that the open batch uses cannot be freed before that batch is submitted.
    if (this.#wouldExceed(soft, size)) this.#queue.flush();
    while (this.#wouldExceed(soft, size) && this.#idle.length > 0) this.#freeOldest();
    if (this.#wouldExceed(hard, size)) this.#hitHardLimit = true;
    if (this.#hitHardLimit) {
      throw this.#queue.faults.failOutOfMemory(`${size} more bytes would exceed the cap of ${hard}`);
    }
    return this.#queue.createBuffer(size, usage);
  }

  #wouldExceed(limit: number, extraBytes: number): boolean {
    return this.#queue.allocatedBytes + extraBytes > limit;
  }

  #release(pooled: PooledBuffer): void {
    this.#idle.push(pooled);
    this.#idleBytes += pooled.size;
    while (this.#idleBytes > POOL.maxBytes || this.#idle.length > POOL.buffers) this.#freeOldest();
  }

  #freeOldest(): void {
    const oldest = this.#idle.shift()!;
    this.#idleBytes -= oldest.size;
    this.#queue.destroyBuffer(oldest.buffer);
  }
}
