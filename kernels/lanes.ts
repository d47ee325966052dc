/** A task larger than this for each core has products that keep them all busy: 85 MiB on two cores. */
const TASK_BYTES_PER_CORE = 2 ** 27 / 3;
/** The share of the memory budget that the tasks under way may hold together. */
const MEMORY_SHARE = 1 / 3;
/** Lanes that would keep less than this share of the cores busy stay closed. */
const BUSY_SHARE = 3 / 4;

/** Work on one item. Once `earlier` has resolved, the tasks of all items before it have ended. */
export type LaneWork<Item> = (item: Item, earlier: Promise<void>) => Promise<void>;

/**
 * Does a task for each item, with the effect of a plain loop. Where the back end has lanes, several are under way at
 * once, so a task must `await earlier` before it touches what others do. `bytes` is about what one task holds. Of the
 * back end's kernels, tasks may call `run`, `gemm` and `probe`. Only `breadth` of them may be independent.
 */
export async function sideBySide<Item>(
  { lanes }: { readonly lanes?: Lanes },
  items: readonly Item[],
  bytes: number,
  task: LaneWork<Item>,
  breadth: number = items.length,
): Promise<void> {
  using open = lanes?.openFor(breadth, bytes);
  const underWay: Promise<void>[] = [];
  let all = Promise.resolve();
  try {
    for (const item of items) {
      const [earlier, own] = [all, Promise.try(task, item, all)];
      // The first item's failure is the one that counts, as in a loop.
      all = Promise.allSettled([earlier, own]).then(() => earlier).then(() => own);
      all.catch(() => {});
      underWay.push(all);
      if (underWay.length >= (open?.tasks ?? 1)) await underWay.shift();
    }
  } finally {
    // Even after a failure, the caller may not free what a task still reads.
    await all;
  }
}

/**
 * Cores that each take a whole call. On small tensors that beats splitting every operation among them: no core waits
 * for another, or for the thread that prepares the calls.
 */
export class Lanes {
  readonly #cores: number;
  readonly #room: number;
  readonly #turns: Semaphore;
  #users = 0;
  /** The bytes of the tasks that the users may have under way. */
  #held = 0;

  /** `memory` is the budget of the whole process, in bytes. */
  constructor(cores: number, memory: number = Infinity) {
    this.#cores = cores;
    this.#room = MEMORY_SHARE * memory;
    this.#turns = new Semaphore(cores);
  }

  /** Whether each call is to run on a thread of its own. */
  get open(): boolean {
    return this.#users > 0;
  }

  /**
   * How many of so many tasks of that size to have under way, which is 1 if lanes do not pay. It is at most one more
   * than cores, so that one is ready when a core falls idle.
   */
  atOnce(tasks: number, bytes: number): number {
    const count = this.#fitting(tasks, bytes, this.#room);
    return Math.min(tasks, count) >= BUSY_SHARE * this.#cores ? count : 1;
  }

  /** Opens the lanes if that pays for so many tasks of that size, and says how many to have under way. */
  openFor(tasks: number, bytes: number): (Disposable & { readonly tasks: number }) | undefined {
    // Within another's task, a call has only one core however few the tasks are.
    const count = this.open ? this.#fitting(tasks, bytes, this.#room - this.#held) : this.atOnce(tasks, bytes);
    if (count === 1) return undefined;
    const change = (users: number): void => {
      this.#users += users;
      this.#held += users * count * bytes;
    };
    change(1);
    return { tasks: count, [Symbol.dispose]: () => change(-1) };
  }

  /** Makes a long call once fewer such are running than there are cores. More would only share the cache. */
  whenCoreIsFree(call: () => void | Promise<void>): Promise<void> {
    return this.#turns.take(call);
  }

  #fitting(tasks: number, bytes: number, room: number): number {
    if (this.#cores === 1 || bytes > TASK_BYTES_PER_CORE * this.#cores) return 1;
    return Math.max(1, Math.min(this.#cores + 1, tasks + 1, Math.floor(room / Math.max(bytes, 1))));
  }
}

/** Lets a number of calls run at once, and the others wait in order. */
export class Semaphore {
  readonly #queue: (() => void)[] = [];
  #idle: number;

  constructor(count: number) {
    this.#idle = count;
  }

  async take<Result>(call: () => Result | Promise<Result>): Promise<Result> {
    if (this.#idle > 0) this.#idle--;
    else await new Promise<void>((resolve) => this.#queue.push(resolve));
    try {
      return await call();
    } finally {
      const next = this.#queue.shift();
      if (next) next();
      else this.#idle++;
    }
  }
}
