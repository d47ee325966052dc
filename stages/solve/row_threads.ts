/** Runs ADMM's element-wise kernels, on several threads if its variables are large. */
import { range } from "../../base/array.ts";
import { poolThreads } from "../../kernels/cpu/threads.ts";
import { WasmModule } from "../../kernels/cpu/wasm_module.ts";
import type { Kernels } from "../../kernels/linalg/mod.ts";

/** The name of the WebAssembly module. */
export const ADMM_MODULE = "linalg_admm";

/** Its exports. */
export type AdmmKernels = Kernels<"prepare" | RowKernel>;

const ROW_KERNELS = ["start", "updateCopies", "updateDuals"] as const;

/** A kernel that takes the index of a row, and the penalty. */
export type RowKernel = typeof ROW_KERNELS[number];

/** With fewer elements than this for each thread, waking a worker would take as long as its share of the work. */
const MIN_ELEMENTS_PER_THREAD = 2 ** 16;

/** With more threads than this, the products would take nearly all of the time. */
const MAX_THREADS = 8;

/** The number of threads for variables of this shape. Rows of odd length overlap in the kernels, and need a single one. */
export function threadsFor([rows, width]: readonly number[]): number {
  if (width % 2 !== 0) return 1;
  return Math.max(1, Math.min(poolThreads(), MAX_THREADS, Math.floor(rows * width / MIN_ELEMENTS_PER_THREAD)));
}

/** The current task, in memory that all threads share. Each array has one element. */
interface Task {
  /** The number of rows that no thread has taken, or −1 once the workers should end. */
  readonly untaken: Int32Array;
  readonly unfinished: Int32Array;
  /** The index in `ROW_KERNELS`. */
  readonly kernel: Int32Array;
  readonly penalty: Float64Array;
}

/** What a worker is sent. */
export interface RowWorkerSetup {
  readonly memory: WebAssembly.Memory;
  /** The arguments of the kernel `prepare`. */
  readonly layout: readonly number[];
  readonly task: Task;
}

/**
 * Threads take one row at a time, so a worker that starts late or shares its core delays nobody for long. No result
 * depends on which thread takes a row.
 */
export class RowThreads implements Disposable {
  readonly #kernels: AdmmKernels;
  readonly #rows: number;
  readonly #task: Task;
  readonly #workers: Worker[];

  /** `layouts` has the arguments of `prepare` for each thread, beginning with the caller's. */
  constructor(module: WasmModule<AdmmKernels>, rows: number, [ownLayout, ...layouts]: readonly number[][]) {
    const shared = (): SharedArrayBuffer => new SharedArrayBuffer(Float64Array.BYTES_PER_ELEMENT);
    const [untaken, unfinished, kernel] = range(3).map(() => new Int32Array(shared(), 0, 1));
    this.#task = { untaken, unfinished, kernel, penalty: new Float64Array(shared()) };
    this.#rows = rows;
    this.#kernels = module.call;
    this.#kernels.prepare(...ownLayout);
    this.#workers = layouts.map((layout) => {
      const worker = new Worker(new URL("./row_worker.ts", import.meta.url), { type: "module" });
      worker.postMessage({ memory: module.memory, layout, task: this.#task } satisfies RowWorkerSetup);
      return worker;
    });
  }

  /** Runs a kernel on every row, and returns when all are done. */
  run(kernel: RowKernel, penalty = 0): void {
    const task = this.#task;
    task.kernel[0] = ROW_KERNELS.indexOf(kernel);
    task.penalty[0] = penalty;
    Atomics.store(task.unfinished, 0, this.#rows);
    Atomics.store(task.untaken, 0, this.#rows);
    Atomics.notify(task.untaken, 0);
    takeRows(this.#kernels, task);
    for (let left = Atomics.load(task.unfinished, 0); left > 0; left = Atomics.load(task.unfinished, 0)) {
      Atomics.wait(task.unfinished, 0, left);
    }
  }

  [Symbol.dispose](): void {
    Atomics.store(this.#task.untaken, 0, -1);
    Atomics.notify(this.#task.untaken, 0);
    for (const worker of this.#workers) worker.terminate();
  }
}

/** Does the work of one worker. */
export function serveRows({ memory, layout, task }: RowWorkerSetup): void {
  const kernels = new WasmModule<AdmmKernels>(ADMM_MODULE, memory).call;
  kernels.prepare(...layout);
  while (Atomics.load(task.untaken, 0) >= 0) {
    Atomics.wait(task.untaken, 0, 0);
    takeRows(kernels, task);
  }
}

/** Works on rows until none is left. A task is read only with a row in hand, because it cannot change meanwhile. */
function takeRows(kernels: AdmmKernels, { untaken, unfinished, kernel, penalty }: Task): void {
  for (let left = Atomics.load(untaken, 0); left > 0; left = Atomics.load(untaken, 0)) {
    if (Atomics.compareExchange(untaken, 0, left, left - 1) !== left) continue;
    kernels[ROW_KERNELS[kernel[0]]](left - 1, penalty[0]);
    if (Atomics.sub(unfinished, 0, 1) === 1) Atomics.notify(unfinished, 0);
  }
}
