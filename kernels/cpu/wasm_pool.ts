import { spans } from "../../base/array.ts";
import type { Job } from "./wasm_job.ts";
import { runJob } from "./wasm_kernels.ts";

/** A job as it is sent to a worker. Its arrays are passed by address, so that they are not copied. */
export interface SharedJob extends Omit<Job, "arrays"> {
  readonly arrays: Record<string, { address: bigint; bytes: number; shape: readonly number[] }>;
}

/** The memory that one worker takes. */
const WORKER_BYTES = 15 * 2 ** 20;
/** The fraction of the memory budget that all workers may take together. */
const MEMORY_FRACTION = 1 / 16;
/** Fewer array elements than this are processed in less time than a worker needs to wake up. */
const MIN_ELEMENTS_PER_THREAD = 24_000;
/** Each thread gets a multiple of this many items, so that the strips of `roundColumns` stay whole. */
const ITEM_MULTIPLE = 32;

/** Splits Wasm kernels between this thread and workers, which start on first need. */
export class WasmPool implements Disposable {
  readonly #workers: Worker[] = [];
  readonly #threads: number;

  /** `memory` is the budget of the whole process, in bytes. */
  constructor(threads: number, memory: number) {
    this.#threads = Math.min(threads, 1 + Math.floor(MEMORY_FRACTION * memory / WORKER_BYTES));
  }

  /** Does `job` on items 0 to `items`, each of which has `itemSize` elements. */
  async run(job: Omit<Job, "start" | "end">, items: number, itemSize: number): Promise<void> {
    const usefulThreads = Math.floor(items * itemSize / MIN_ELEMENTS_PER_THREAD) || 1;
    const threads = Math.min(this.#threads, usefulThreads);
    const itemsPerThread = ITEM_MULTIPLE * Math.ceil(items / threads / ITEM_MULTIPLE);
    const [localRange, ...workerRanges] = spans(items, itemsPerThread);
    const pending = workerRanges.map(([start, end], i) =>
      this.#send(i, { ...job, arrays: addresses(job), start, end })
    );
    try {
      const [start, end] = localRange;
      runJob({ ...job, start, end });
    } finally {
      // The arrays must outlive every worker's use of them.
      await Promise.allSettled(pending);
    }
    await Promise.all(pending);
  }

  [Symbol.dispose](): void {
    for (const worker of this.#workers.splice(0)) worker.terminate();
  }

  #send(index: number, job: SharedJob): Promise<void> {
    this.#workers[index] ??= new Worker(new URL("./wasm_worker.ts", import.meta.url), { type: "module" });
    const worker = this.#workers[index];
    return new Promise((resolve, reject) => {
      worker.onmessage = () => resolve();
      worker.onerror = (event) => {
        event.preventDefault();
        reject(new Error(`A Wasm worker failed: ${event.message}`));
      };
      worker.postMessage(job);
    });
  }
}

function addresses({ arrays }: Pick<Job, "arrays">): SharedJob["arrays"] {
  return Object.fromEntries(
    Object.entries(arrays).map(([name, { data, shape }]) => {
      const address = Deno.UnsafePointer.value(Deno.UnsafePointer.of(data));
      return [name, { address, bytes: data.byteLength, shape }];
    }),
  );
}
