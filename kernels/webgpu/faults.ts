import { messageOf } from "../../base/errors.ts";
import { DeviceFull, GpuError } from "../backend.ts";

const FILTERS = ["validation", "internal", "out-of-memory"] as const;

const ADVICE = "Finished work is kept: run the same command again, or with --device cpu to do without the GPU.";

/** What the owner of a device knows about its memory. */
export interface MemoryUsage {
  /** The total size of the buffers that exist. */
  readonly allocatedBytes: number;
  /** Whether more memory was requested than at the last wait that succeeded. */
  readonly peakIsUnconfirmed: boolean;
}

/**
 * Turns the errors that WebGPU reports asynchronously into one exception. After the first error no buffer can be
 * trusted, so every later check throws that same exception.
 */
export class Faults {
  readonly #device: GPUDevice;
  readonly #usage: MemoryUsage;
  /** Resolves when the results of all popped error scopes have arrived. */
  #pendingResults?: Promise<unknown>;
  #scopesAreOpen = false;
  #lost = false;
  #failure?: GpuError;

  constructor(device: GPUDevice, usage: MemoryUsage) {
    this.#device = device;
    this.#usage = usage;
    device.lost.then(({ reason, message }) => {
      this.#lost = true;
      // wgpu loses a device whose memory is 99% full, and Deno does not pass the cause on.
      const probablyFull = reason !== "destroyed" && usage.peakIsUnconfirmed;
      if (probablyFull) this.failOutOfMemory(`it was lost as its use of memory grew (${message})`);
      else this.#fail("The GPU was lost", message);
    });
  }

  /** The first error, if there has been one. */
  get failure(): GpuError | undefined {
    return this.#failure;
  }

  get lost(): boolean {
    return this.#lost;
  }

  /** Catches the errors of all calls to the device from here until `closeScopes`. */
  openScopes(): void {
    if (this.#scopesAreOpen) return;
    this.#scopesAreOpen = true;
    for (const filter of FILTERS) this.#device.pushErrorScope(filter);
  }

  /** Requests the errors since `openScopes`. They arrive later, and `check` waits for them. */
  closeScopes(): void {
    if (!this.#scopesAreOpen) return;
    this.#scopesAreOpen = false;
    // Out of memory is read first, because it causes validation errors in turn.
    for (const filter of FILTERS.toReversed()) this.#popScope(filter);
  }

  /** Calls `allocate` in an error scope of its own, so that a failure reports the bytes allocated at that moment. */
  trackAllocation<Result>(allocate: () => Result): Result {
    this.openScopes();
    this.#device.pushErrorScope("out-of-memory");
    try {
      return allocate();
    } finally {
      this.#popScope("out-of-memory");
    }
  }

  /** Waits for the results of the closed scopes, without throwing. */
  async settle(): Promise<void> {
    await this.#pendingResults;
  }

  /** Waits for the results of the closed scopes, and throws if there has been an error. */
  async check(): Promise<void> {
    await this.settle();
    this.throwIfFailed();
  }

  /** Throws if an error is known already. */
  throwIfFailed(): void {
    if (this.#failure) throw this.#failure;
  }

  /** Awaits a promise from the device. Such a promise is rejected only if the device is lost, which this records. */
  watch<Value>(promise: Promise<Value>, onValue?: (value: Value) => void): Promise<void> {
    return promise.then((value) => onValue?.(value), (error) => this.#fail("The GPU was lost", messageOf(error)));
  }

  /** Records that the memory ran out, and returns the error to throw. */
  failOutOfMemory(detail: string, allocatedBytes: number = this.#usage.allocatedBytes): GpuError {
    this.#failure ??= new DeviceFull(explain("The GPU ran out of memory", detail), allocatedBytes, ADVICE);
    return this.#failure;
  }

  /** Records that a submission has not run to its end, and returns the error to throw. */
  failSkippedWork(): GpuError {
    this.#fail("The GPU skipped some of its work", "its driver dropped a submission without an error");
    return this.#failure!;
  }

  #popScope(filter: GPUErrorFilter): void {
    const { allocatedBytes } = this.#usage;
    const result = this.watch(this.#device.popErrorScope(), (error) => {
      if (!error) return;
      if (filter === "out-of-memory") this.failOutOfMemory(error.message, allocatedBytes);
      else this.#fail(`WebGPU reported an error (${filter})`, error.message);
    });
    this.#pendingResults = this.#pendingResults?.then(() => result) ?? result;
  }

  #fail(cause: string, detail: string): void {
    this.#failure ??= new GpuError(explain(cause, detail), ADVICE);
  }
}

function explain(cause: string, detail: string): string {
  return detail.trim() ? `${cause}: ${detail.trim().replace(/\.$/, "")}` : cause;
}
