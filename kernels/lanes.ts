/**
 * Task parallelism on the CPU. Normally all cores share each operation. While "lanes" are open, several independent
 * tasks run at once instead, and each of their calls gets one core. That is faster on small tensors, because no core
 * waits for another, or for the thread that prepares the calls.
 */

/** A task with more bytes than this per core (85 MiB on two cores) keeps all cores busy without lanes. */
const MAX_TASK_BYTES_PER_CORE = 2 ** 27 / 3;
/** The fraction of the memory budget that all running tasks may use together. */
const MEMORY_FRACTION = 1 / 3;
/** Lanes stay closed if they would keep less than this fraction of the cores busy. */
const MIN_BUSY_FRACTION = 3 / 4;

/** The task for one item. `earlier` resolves when the tasks of all items before it have ended. */
export type LaneTask<Item> = (item: Item, earlier: Promise<void>) => Promise<void>;

/**
 * Runs `task` for each item, with the same effect as a plain loop. If the back end has lanes, several tasks run at
 * once, so a task must `await earlier` before it touches shared state. Of the back end's kernels, tasks may call only
 * `run`, `gemm`, `probe` and the int8 products.
 *
 * `bytes` estimates the memory of one task. `independentTasks` says how many tasks can make progress at the same time.
 */
export async function forEachInLanes<Item>(
  { lanes }: { readonly lanes?: Lanes },
  items: readonly Item[],
  bytes: number,
  task: LaneTask<Item>,
  independentTasks: number = items.length,
): Promise<void> {
  using reservation = lanes?.openFor(independentTasks, bytes);
  const maxRunning = reservation?.tasks ?? 1;
  const running: Promise<void>[] = [];
  let allSoFar = Promise.resolve();
  try {
    for (const item of items) {
      const earlier = allSoFar;
      const current = Promise.try(task, item, earlier);
      // As in a loop, the error of the earliest item is the one that is thrown.
      allSoFar = Promise.allSettled([earlier, current]).then(() => earlier).then(() => current);
      // The error is awaited below. Until then it must not count as an unhandled rejection.
      allSoFar.catch(() => {});
      running.push(allSoFar);
      if (running.length >= maxRunning) await running.shift();
    }
  } finally {
    // Even after a failure, the caller must not free tensors that a task still reads.
    await allSoFar;
  }
}

/** Decides how many tasks run at once, from the number of cores and the memory budget. */
export class Lanes {
  readonly cores: number;
  readonly #maxBytes: number;
  readonly #freeCores: Semaphore;
  /** The number of `openFor` results that are not disposed yet. */
  #reservations = 0;
  #reservedBytes = 0;

  /** `memory` is the budget of the whole process, in bytes. */
  constructor(cores: number, memory: number = Infinity) {
    this.cores = cores;
    this.#maxBytes = MEMORY_FRACTION * memory;
    this.#freeCores = new Semaphore(cores);
  }

  /** Whether each call should run on a single thread of its own. */
  get open(): boolean {
    return this.#reservations > 0;
  }

  /**
   * How many of `tasks` tasks of `bytes` each should run at once. It is 1 if lanes would not be faster, and at most one
   * more than there are cores, so that a task is ready when a core becomes idle.
   */
  concurrentTasks(tasks: number, bytes: number): number {
    const count = this.#tasksThatFit(tasks, bytes, this.#maxBytes);
    return Math.min(tasks, count) >= MIN_BUSY_FRACTION * this.cores ? count : 1;
  }

  /**
   * Opens the lanes until the result is disposed. Its `tasks` is the number to run at once. Returns undefined if they
   * should run one at a time.
   */
  openFor(tasks: number, bytes: number): (Disposable & { readonly tasks: number }) | undefined {
    // Inside another task each call has only one core anyway, so even a few tasks at once are a gain.
    const count = this.open
      ? this.#tasksThatFit(tasks, bytes, this.#maxBytes - this.#reservedBytes)
      : this.concurrentTasks(tasks, bytes);
    if (count === 1) return undefined;
    this.#reservations++;
    this.#reservedBytes += count * bytes;
    const release = (): void => {
      this.#reservations--;
      this.#reservedBytes -= count * bytes;
    };
    return { tasks: count, [Symbol.dispose]: release };
  }

  /** Runs a long call as soon as a core is free. More long calls than cores would only compete for the cache. */
  whenCoreIsFree(call: () => void | Promise<void>): Promise<void> {
    return this.#freeCores.run(call);
  }

  #tasksThatFit(tasks: number, bytes: number, availableBytes: number): number {
    if (this.cores === 1 || bytes > MAX_TASK_BYTES_PER_CORE * this.cores) return 1;
    const fitInMemory = Math.floor(availableBytes / Math.max(bytes, 1));
    return Math.max(1, Math.min(this.cores + 1, tasks + 1, fitInMemory));
  }
}

/** Lets `count` calls run at once. The others wait in order of arrival. */
export class Semaphore {
  readonly #waiting: (() => void)[] = [];
  #permits: number;

  constructor(count: number) {
    this.#permits = count;
  }

  async run<Result>(call: () => Result | Promise<Result>): Promise<Result> {
    if (this.#permits > 0) this.#permits--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await call();
    } finally {
      const wakeNext = this.#waiting.shift();
      if (wakeNext) wakeNext();
      else this.#permits++;
    }
  }
}
