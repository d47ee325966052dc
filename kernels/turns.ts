/**
 * Lets independent tasks share their waits for a GPU. The tasks take turns, like coroutines: each runs until it reads
 * from the device, and then the next one does. When all are waiting, one read-back serves them all. They can share other
 * work in the same way. Only one task runs at a time and their order is fixed, so the same work always makes the same
 * calls.
 */
import { spans } from "../base/array.ts";

/**
 * Runs `task` for each item, and lets up to `count` tasks take turns if the back end gains by that. Tasks that wait
 * equally often end in their order. As in a loop, the error of the earliest item is the one that is thrown. Inside a task
 * that already takes turns, this is a plain loop.
 */
export async function forEachInTurns<Item>(
  { turns }: { readonly turns?: Turns },
  items: readonly Item[],
  count: number,
  task: (item: Item) => Promise<void>,
): Promise<void> {
  if (!turns || turns.areRunning || count < 2 || items.length < 2) {
    for (const item of items) await task(item);
    return;
  }
  // The items are divided evenly, because a small last group would hold less memory but wait just as often.
  const groupSize = Math.ceil(items.length / Math.ceil(items.length / count));
  for (const span of spans(items.length, groupSize)) {
    await turns.run(items.slice(...span).map((item) => () => task(item)));
  }
}

/** Runs some tasks as `forEachInTurns` does, and gives their results in their order, as `Promise.all` does. */
export async function allInTurns<const Results extends readonly unknown[]>(
  backend: { readonly turns?: Turns },
  tasks: { readonly [Index in keyof Results]: () => Promise<Results[Index]> },
): Promise<Results> {
  const results: unknown[] = [];
  await forEachInTurns(backend, [...tasks.entries()], tasks.length, async ([i, task]) => {
    results[i] = await task();
  });
  return results as readonly unknown[] as Results;
}

/** Does the work of several tasks at once, and gives a result for each of their requests. */
type Serve<Request, Result> = (requests: readonly Request[]) => Promise<Result[]>;

/** A task that waits for work which it may share with others. */
interface Waiting {
  readonly key: readonly unknown[];
  readonly request: unknown;
  readonly serve: Serve<never, unknown>;
  resume(result: Promise<unknown>): void;
}

/** The key of a read-back. */
const READ: readonly unknown[] = ["read"];

/**
 * Gives tasks their turns. While it does, nothing but those tasks may call the back end. A task would hang if it waited
 * for two requests at once, or for another task. It must also keep a tensor until its read-back has returned.
 */
export class Turns {
  #waiting: Waiting[] = [];
  /** Ends the turn of the task that is running, if there is one. */
  #endTurn: (() => void) | undefined;

  /** Whether the caller is a task that takes turns. */
  get areRunning(): boolean {
    return this.#endTurn !== undefined;
  }

  /** Runs tasks by turns, until all have ended. */
  async run(tasks: readonly (() => Promise<void>)[]): Promise<void> {
    const outcomes: Promise<void>[] = [];
    const endTurn = (): void => this.#endTurn!();
    for (const task of tasks) {
      await this.#giveTurn(() => {
        const outcome = Promise.try(task);
        outcome.then(endTurn, endTurn);
        outcomes.push(outcome);
      });
    }
    while (this.#waiting.length > 0) {
      const group = this.#takeGroup();
      const serving = Promise.try(group[0].serve, group.map(({ request }) => request as never));
      // A failure is thrown inside each task, which then frees its tensors.
      await serving.catch(() => {});
      for (const [i, { resume }] of group.entries()) {
        await this.#giveTurn(() => resume(serving.then((results) => results[i])));
      }
    }
    for (const outcome of outcomes) await outcome;
  }

  /**
   * Ends the caller's turn until `serve` has dealt with its `request`, and with those of all tasks that wait with an
   * equal `key`. Outside a task, the request is served at once.
   */
  async join<Request, Result>(
    key: readonly unknown[],
    request: Request,
    serve: Serve<Request, Result>,
  ): Promise<Result> {
    const endTurn = this.#endTurn;
    if (!endTurn) return (await serve([request]))[0];
    const { promise, resolve } = Promise.withResolvers<unknown>();
    this.#waiting.push({ key, request, serve, resume: resolve });
    endTurn();
    return await promise as Result;
  }

  /** Like `join`, for a read-back. It is put off until the tasks wait for nothing else, so that all of them share it. */
  read<Source, Data>(source: Source, readAll: Serve<Source, Data>): Promise<Data> {
    return this.join(READ, source, readAll);
  }

  async #giveTurn(start: () => void): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.#endTurn = resolve;
    start();
    await promise;
    this.#endTurn = undefined;
  }

  /** Takes the tasks that are served next from those that wait. */
  #takeGroup(): Waiting[] {
    const key = this.#waiting.find(({ key }) => key !== READ)?.key ?? READ;
    const isInGroup = (waiting: Waiting): boolean => key.every((part, i) => part === waiting.key[i]);
    const group = this.#waiting.filter(isInGroup);
    this.#waiting = this.#waiting.filter((waiting) => !isInGroup(waiting));
    return group;
  }
}
