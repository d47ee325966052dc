/**
 * Lets independent tasks share their waits for a GPU. The tasks take turns, like coroutines: each runs until it reads
 * from the device, and then the next one does. When all are waiting, one read-back serves them all. Only one task runs
 * at a time and their order is fixed, so the same work always makes the same calls.
 */
import { spans } from "../base/array.ts";
import type { Backend } from "./backend.ts";

/**
 * Runs `task` for each item, and lets up to `count` tasks take turns if the back end gains by that. Tasks that read
 * back equally often end in their order. As in a loop, the error of the earliest item is the one that is thrown.
 */
export async function forEachInTurns<Item>(
  backend: Pick<Backend, "inTurns">,
  items: readonly Item[],
  count: number,
  task: (item: Item) => Promise<void>,
): Promise<void> {
  if (!backend.inTurns || count < 2 || items.length < 2) {
    for (const item of items) await task(item);
    return;
  }
  // The items are divided evenly, because a small last group would hold less memory but wait just as often.
  const groupSize = Math.ceil(items.length / Math.ceil(items.length / count));
  for (const span of spans(items.length, groupSize)) {
    await backend.inTurns(items.slice(...span).map((item) => () => task(item)));
  }
}

/** Gives tasks their turns, and collects what they read from a `Source`. */
export class Turns<Source, Data> {
  readonly #readAll: (sources: readonly Source[]) => Promise<Data[]>;
  readonly #waiting: { source: Source; resume(data: Promise<Data>): void }[] = [];
  /** Ends the turn of the task that is running. It is undefined while there are no tasks. */
  #endTurn: (() => void) | undefined;

  constructor(readAll: (sources: readonly Source[]) => Promise<Data[]>) {
    this.#readAll = readAll;
  }

  /** Implements `Backend.inTurns`. */
  async run(tasks: readonly (() => Promise<void>)[]): Promise<void> {
    if (this.#endTurn) {
      // These are parts of a task, which already shares its reads with others.
      for (const task of tasks) await task();
      return;
    }
    const outcomes: Promise<void>[] = [];
    const endTurn = (): void => this.#endTurn!();
    let turns = tasks.map((task) => (): void => {
      const outcome = Promise.try(task);
      outcome.then(endTurn, endTurn);
      outcomes.push(outcome);
    });
    while (turns.length > 0) {
      for (const takeTurn of turns) {
        const { promise, resolve } = Promise.withResolvers<void>();
        this.#endTurn = resolve;
        takeTurn();
        await promise;
      }
      const waiting = this.#waiting.splice(0);
      const reading = this.#readAll(waiting.map(({ source }) => source));
      // A failed read is thrown inside each task, which then frees its tensors.
      await reading.catch(() => {});
      turns = waiting.map(({ resume }, i) => (): void => resume(reading.then((data) => data[i])));
    }
    this.#endTurn = undefined;
    for (const outcome of outcomes) await outcome;
  }

  /** Reads one source. Inside a task, that ends its turn. */
  async read(source: Source): Promise<Data> {
    const endTurn = this.#endTurn;
    if (!endTurn) return (await this.#readAll([source]))[0];
    const { promise, resolve } = Promise.withResolvers<Data>();
    this.#waiting.push({ source, resume: resolve });
    endTurn();
    return await promise;
  }
}
