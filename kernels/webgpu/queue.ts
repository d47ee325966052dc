import { sumOf } from "../../base/array.ts";
import { Faults } from "./faults.ts";
import { copyMapped } from "./mapped_ranges.ts";
import type { Pacer } from "./pace.ts";
import { COUNT_BYTES, SubmissionCount } from "./submission_count.ts";

/** What a back end has done since it was created. */
export interface Counters {
  dispatches: number;
  bytesUploaded: number;
  bytesDownloaded: number;
  /** The number of waits for a buffer to reach the host. */
  readbacks: number;
  submissions: number;
  pipelines: number;
  buffersCreated: number;
}

/** The counters of a back end that has done nothing. */
export function newCounters(): Counters {
  return {
    dispatches: 0,
    bytesUploaded: 0,
    bytesDownloaded: 0,
    readbacks: 0,
    submissions: 0,
    pipelines: 0,
    buffersCreated: 0,
  };
}

/** One run of a shader. Binding 0 is `uniforms`; `buffers` follow. */
export interface Dispatch {
  readonly source: string;
  readonly uniforms: Uint8Array;
  readonly buffers: readonly GPUBufferBinding[];
  /** The columns and rows of its workgroups. */
  readonly grid: readonly [number, number];
  /** Its estimated cost, in multiply-adds. */
  readonly work: number;
  /** Whether all of `work` is really done, so that its time tells the device's speed. */
  readonly workIsExact: boolean;
}

/** The cost of moving one element through memory, in multiply-adds. */
export const ELEMENT_COST = 32;

/** A multiple of every adapter's offset alignments, in bytes. It is also the size of one dispatch's uniforms. */
export const ALIGNMENT = 256;

/** A mapped range of a buffer must start at a multiple of this. */
const MAP_ALIGNMENT = 8;

/** A buffer for `Queue.read` needs this many bytes beyond its data, for the count of submissions. */
export const READ_TRAILER_BYTES = MAP_ALIGNMENT;

/** Up to this many commands share a submission, because a submission costs more than most small calls. */
const MAX_SUBMISSION_COMMANDS = 128;

/**
 * A submission carries at most this many uploaded bytes. The driver copies them to staging memory, which it can reuse
 * once they have reached the device. A larger upload gets fresh pages, which cost four times as much as the copy.
 *
 * Mapped buffers are no way around that. Deno reads a mapped range before it lets a program write to it, and a discrete
 * GPU's staging memory is not cached for reading.
 */
export const MAX_WRITE_BYTES = 2 ** 22;

/** What the host has handed to the device since it last waited for it. */
interface Backlog {
  submissions: number;
  uploadedBytes: number;
  freedBytes: number;
}

/** How far the host may run ahead. Uploads and freed buffers take up memory until the device has caught up. */
const MAX_BACKLOG: Backlog = { submissions: 1024, uploadedBytes: 2 ** 28, freedBytes: 2 ** 30 };

/** The commands of the next submission. */
interface Batch {
  readonly encoder: GPUCommandEncoder;
  /** Every buffer that its commands read or write. */
  readonly buffers: Set<GPUBuffer>;
  pass?: GPUComputePassEncoder;
  commands: number;
  dispatches: number;
  work: number;
  /** The part of `work` that comes from dispatches whose work is exact. */
  certainWork: number;
  /** Where to copy the count of submissions, if the host will read from this batch. */
  countTarget?: { readonly buffer: GPUBuffer; readonly offset: number };
}

/** Records commands for one device, and submits them once they fill a batch or the host waits for them. */
export class Queue {
  readonly faults: Faults;
  readonly #device: GPUDevice;
  readonly #pipelines = new Map<string, { pipeline: GPUComputePipeline; layout: GPUBindGroupLayout }>();
  readonly #uniforms = new Uint8Array(MAX_SUBMISSION_COMMANDS * ALIGNMENT);
  readonly #uniformBuffer: GPUBuffer;
  readonly #submissionCount: SubmissionCount;
  /** The size of each buffer that exists. */
  readonly #bufferSizes = new Map<GPUBuffer, number>();
  #allocatedBytes = 0;
  /** The peak of the memory that was requested, including uploads that had not reached the device yet. */
  #requestedPeak = 0;
  /** What `#requestedPeak` was at the last wait that succeeded. The device is known to have that much memory. */
  #confirmedPeak = 0;
  #batch?: Batch;
  /** The bytes of the writes that wait for a submission to take them to the device. */
  #pendingWriteBytes = 0;
  /** Freed buffers that the open batch still uses. They are destroyed after its submission. */
  #toDestroy: GPUBuffer[] = [];
  #backlog: Backlog = { submissions: 0, uploadedBytes: 0, freedBytes: 0 };

  constructor(device: GPUDevice, readonly pacer: Pacer, readonly counters: Counters) {
    this.#device = device;
    this.faults = new Faults(device, this);
    this.#uniformBuffer = this.createBuffer(this.#uniforms.length, GPUBufferUsage.UNIFORM | GPUBufferUsage.COPY_DST);
    const countBuffer = this.createBuffer(COUNT_BYTES, GPUBufferUsage.STORAGE | GPUBufferUsage.COPY_SRC);
    this.#submissionCount = new SubmissionCount(device, countBuffer);
  }

  get allocatedBytes(): number {
    return this.#allocatedBytes;
  }

  get peakIsUnconfirmed(): boolean {
    return this.#requestedPeak > this.#confirmedPeak;
  }

  /** Throws if a command that was submitted has failed, and waits if the host is too far ahead. */
  async check(): Promise<void> {
    await this.faults.check();
    const backlog = this.#backlog;
    const backlogIsFull = backlog.submissions > MAX_BACKLOG.submissions ||
      backlog.uploadedBytes > MAX_BACKLOG.uploadedBytes || backlog.freedBytes > MAX_BACKLOG.freedBytes;
    if (backlogIsFull || this.pacer.hostIsFarAhead) await this.drain();
  }

  /** Waits until the device has done everything recorded. */
  drain(): Promise<void> {
    return this.#wait(() => this.#device.queue.onSubmittedWorkDone());
  }

  /** Drops the open batch and frees every buffer. Destroying the device would leave that to the garbage collector. */
  async close(): Promise<void> {
    this.#batch = undefined;
    this.#pendingWriteBytes = 0;
    this.faults.closeScopes();
    await this.faults.settle();
    // A destroyed buffer keeps its memory for as long as the device works on it, so wait for the device first.
    const busy = this.#backlog.submissions > 0 && !this.faults.lost;
    if (busy) await this.faults.watch(this.#device.queue.onSubmittedWorkDone());
    for (const buffer of this.#bufferSizes.keys()) this.#destroy(buffer);
  }

  createBuffer(size: number, usage: number): GPUBuffer {
    const buffer = this.faults.trackAllocation(() => this.#device.createBuffer({ size, usage }));
    this.counters.buffersCreated++;
    this.#bufferSizes.set(buffer, size);
    this.#allocatedBytes += size;
    this.#notePeak();
    return buffer;
  }

  /** Frees a buffer once the commands recorded so far no longer need it. */
  destroyBuffer(buffer: GPUBuffer): void {
    if (this.openBatchUses(buffer)) this.#toDestroy.push(buffer);
    else this.#destroy(buffer);
    if (this.#batch || this.#backlog.submissions > 0) this.#backlog.freedBytes += buffer.size;
  }

  /** Whether a command that is not yet submitted uses the buffer. */
  openBatchUses(buffer: GPUBuffer): boolean {
    return this.#batch?.buffers.has(buffer) ?? false;
  }

  /** Writes whole 4-byte words, after the commands recorded so far. */
  write(buffer: GPUBuffer, offset: number, bytes: Uint8Array): void {
    // WebGPU does a write before any command that is submitted later, so those that use the buffer must go first.
    if (this.openBatchUses(buffer) || this.#pendingWriteBytes + bytes.length > MAX_WRITE_BYTES) this.flush();
    this.faults.openScopes();
    this.#device.queue.writeBuffer(buffer, offset, bytes as Uint8Array<ArrayBuffer>);
    this.#pendingWriteBytes += bytes.length;
    this.counters.bytesUploaded += bytes.length;
    this.#backlog.uploadedBytes += bytes.length;
    this.#notePeak();
  }

  /**
   * Fills the `targets`, one after the other, from the start of a mappable buffer. It throws unless the device has done
   * all work up to here.
   */
  async read(buffer: GPUBuffer, targets: readonly Uint8Array[]): Promise<void> {
    const totalBytes = sumOf(targets, ({ length }) => length);
    const offset = Math.ceil(totalBytes / MAP_ALIGNMENT) * MAP_ALIGNMENT;
    this.#batch ??= this.#openBatch();
    this.#batch.countTarget = { buffer, offset };
    this.flush();
    // Other read-backs may be submitted while this one waits.
    const { expected } = this.#submissionCount;
    await this.#wait(() => buffer.mapAsync(GPUMapMode.READ, 0, offset + COUNT_BYTES));
    const [count] = new Uint32Array(buffer.getMappedRange(offset, COUNT_BYTES));
    copyMapped(buffer, targets);
    buffer.unmap();
    if (count !== expected) throw this.faults.failSkippedWork();
    this.counters.readbacks++;
    this.counters.bytesDownloaded += totalBytes;
  }

  /** Records a copy of a range of one buffer to `targetOffset` in another. */
  copy({ buffer, offset, size }: Required<GPUBufferBinding>, target: GPUBuffer, targetOffset: number): void {
    this.#encoderForTransfer(size, buffer, target).copyBufferToBuffer(buffer, offset, target, targetOffset, size);
  }

  clear(buffer: GPUBuffer): void {
    this.#encoderForTransfer(buffer.size, buffer).clearBuffer(buffer);
  }

  dispatch({ source, uniforms, buffers, grid, work, workIsExact }: Dispatch): void {
    const batch = this.#batchFor(work);
    const { pipeline, layout } = this.#compile(source);
    const offset = ALIGNMENT * batch.dispatches;
    batch.dispatches++;
    this.#uniforms.set(uniforms, offset);
    const entries: GPUBindGroupEntry[] = [{
      binding: 0,
      resource: { buffer: this.#uniformBuffer, offset, size: ALIGNMENT },
    }];
    for (const resource of buffers) {
      entries.push({ binding: entries.length, resource });
      batch.buffers.add(resource.buffer);
    }
    batch.pass ??= batch.encoder.beginComputePass();
    const { pass } = batch;
    pass.setPipeline(pipeline);
    pass.setBindGroup(0, this.#device.createBindGroup({ layout, entries }));
    pass.dispatchWorkgroups(...grid);
    if (workIsExact) batch.certainWork += work;
    this.counters.dispatches++;
  }

  /** Submits what has been recorded. If the device rejects it, the next `check` throws. */
  flush(): void {
    if (this.#batch || this.#pendingWriteBytes > 0) {
      const batch = this.#batch ?? this.#openBatch();
      const { encoder, pass = encoder.beginComputePass(), dispatches, work, certainWork, countTarget } = batch;
      this.#batch = undefined;
      this.#pendingWriteBytes = 0;
      this.#submissionCount.raise(pass);
      pass.end();
      if (countTarget) this.#submissionCount.copyTo(encoder, countTarget.buffer, countTarget.offset);
      const uniforms = this.#uniforms.subarray(0, ALIGNMENT * dispatches);
      if (uniforms.length > 0) this.#device.queue.writeBuffer(this.#uniformBuffer, 0, uniforms);
      this.pacer.noteSubmission(work, certainWork);
      this.#device.queue.submit([encoder.finish()]);
      for (const buffer of this.#toDestroy.splice(0)) this.#destroy(buffer);
      this.counters.submissions++;
      this.#backlog.submissions++;
    }
    this.faults.closeScopes();
  }

  /** Adds a copy or a clear to the batch's accounts, and ends the compute pass, inside which it is not allowed. */
  #encoderForTransfer(bytes: number, ...buffers: GPUBuffer[]): GPUCommandEncoder {
    const batch = this.#batchFor(ELEMENT_COST * bytes / 4);
    for (const buffer of buffers) batch.buffers.add(buffer);
    batch.pass?.end();
    batch.pass = undefined;
    return batch.encoder;
  }

  /** Returns a batch with room for one more command of this much work. A full batch is submitted first. */
  #batchFor(work: number): Batch {
    if (this.#batch) {
      const isFull = this.#batch.commands === MAX_SUBMISSION_COMMANDS || this.#batch.work + work > this.pacer.maxWork;
      if (isFull) this.flush();
    }
    this.#batch ??= this.#openBatch();
    const batch = this.#batch;
    batch.commands++;
    batch.work += work;
    return batch;
  }

  #compile(source: string): { pipeline: GPUComputePipeline; layout: GPUBindGroupLayout } {
    if (!this.#pipelines.has(source)) {
      const module = this.#device.createShaderModule({ code: source });
      const pipeline = this.#device.createComputePipeline({ layout: "auto", compute: { module, entryPoint: "main" } });
      this.#pipelines.set(source, { pipeline, layout: pipeline.getBindGroupLayout(0) });
      this.counters.pipelines++;
    }
    return this.#pipelines.get(source)!;
  }

  #openBatch(): Batch {
    this.faults.openScopes();
    const encoder = this.#device.createCommandEncoder();
    return { encoder, buffers: new Set(), commands: 0, dispatches: 0, work: 0, certainWork: 0 };
  }

  /** Submits the open batch, and awaits the promise from `start`, which resolves when the device has caught up. */
  async #wait(start: () => Promise<unknown>): Promise<void> {
    this.flush();
    await this.faults.check();
    const peak = this.#requestedPeak;
    this.#backlog = { submissions: 0, uploadedBytes: 0, freedBytes: 0 };
    await this.pacer.timeWait(() => this.faults.watch(start()));
    await this.faults.check();
    this.#confirmedPeak = peak;
  }

  #notePeak(): void {
    this.#requestedPeak = Math.max(this.#requestedPeak, this.#allocatedBytes + this.#backlog.uploadedBytes);
  }

  #destroy(buffer: GPUBuffer): void {
    const size = this.#bufferSizes.get(buffer);
    if (size === undefined) return;
    this.#bufferSizes.delete(buffer);
    this.#allocatedBytes -= size;
    buffer.destroy();
  }
}
