import { Semaphore } from "../lanes.ts";

/** A native function and its arguments, each an address or a size. It returns an address. */
export interface NativeCall {
  readonly address: bigint;
  readonly args: readonly bigint[];
}

/**
 * Deno gives each JavaScript thread a pool of 32 threads for non-blocking native calls. The main thread's pool also
 * does file I/O, so a few are left free.
 */
const CALLS_PER_POOL = 24;

/** The native functions that this thread has called, by address. */
const functions = new Map<bigint, (args: readonly bigint[]) => Promise<bigint>>();

/** Makes a native call in the current JavaScript thread's pool. */
export function callNonBlocking({ address, args }: NativeCall): Promise<bigint> {
  if (!functions.has(address)) {
    const definition = { parameters: args.map(() => "u64" as const), result: "u64", nonblocking: true } as const;
    const pointer = new Deno.UnsafeFnPointer(Deno.UnsafePointer.create<typeof definition>(address)!, definition);
    functions.set(address, (args) => pointer.call(...args));
  }
  return functions.get(address)!(args);
}

/** Runs up to `maxCalls` native calls at once. If one pool has too few threads, workers are started to lend theirs. */
export class NativeCalls implements Disposable {
  readonly #semaphore: Semaphore;
  /** The number of running calls in each pool. Pool 0 is this thread's, and the others belong to the workers. */
  readonly #runningByPool: number[];
  readonly #workers: CallWorker[] = [];

  constructor(maxCalls: number) {
    this.#semaphore = new Semaphore(maxCalls);
    this.#runningByPool = Array(Math.ceil(maxCalls / CALLS_PER_POOL)).fill(0);
  }

  call(call: NativeCall): Promise<bigint> {
    return this.#semaphore.run(async () => {
      const pool = this.#runningByPool.findIndex((running) => running < CALLS_PER_POOL);
      this.#runningByPool[pool]++;
      try {
        if (pool === 0) return await callNonBlocking(call);
        this.#workers[pool - 1] ??= new CallWorker();
        return await this.#workers[pool - 1].call(call);
      } finally {
        this.#runningByPool[pool]--;
      }
    });
  }

  [Symbol.dispose](): void {
    this.#workers.splice(0).forEach(({ worker }) => worker.terminate());
  }
}

/** A worker that makes native calls in its own pool of threads. */
class CallWorker {
  readonly worker = new Worker(new URL("./native_worker.ts", import.meta.url), { type: "module" });
  readonly #pending = new Map<number, PromiseWithResolvers<bigint>>();
  #nextId = 0;
  #failure: Error | undefined;

  constructor() {
    this.worker.onmessage = ({ data }) => this.#pending.get(data.id)!.resolve(data.result);
    this.worker.onerror = (event) => {
      event.preventDefault();
      this.#failure = new Error(`A worker for native calls failed: ${event.message}`);
      for (const { reject } of this.#pending.values()) reject(this.#failure);
    };
  }

  call(call: NativeCall): Promise<bigint> {
    if (this.#failure) return Promise.reject(this.#failure);
    const id = this.#nextId++;
    const outcome = Promise.withResolvers<bigint>();
    this.#pending.set(id, outcome);
    this.worker.postMessage({ id, ...call });
    return outcome.promise.finally(() => this.#pending.delete(id));
  }
}
