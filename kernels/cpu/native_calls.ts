import { Semaphore } from "../lanes.ts";

/** A native function and its arguments, each an address or a size. It returns an address. */
export interface NativeCall {
  readonly address: bigint;
  readonly args: readonly bigint[];
}

/** Deno gives each worker 32 threads for such calls, and the main thread's also serve the files. */
const CALLS_PER_RELAY = 24;

const functions = new Map<bigint, (args: readonly bigint[]) => Promise<bigint>>();

/** Makes a call on one of the threads that Deno keeps for this worker. */
export function callAside({ address, args }: NativeCall): Promise<bigint> {
  if (!functions.has(address)) {
    const definition = { parameters: args.map(() => "u64" as const), result: "u64", nonblocking: true } as const;
    const pointer = new Deno.UnsafeFnPointer(Deno.UnsafePointer.create<typeof definition>(address)!, definition);
    functions.set(address, (args) => pointer.call(...args));
  }
  return functions.get(address)!(args);
}

/** Runs up to `most` native calls at once. Those that Deno has no thread for go through workers, started on first need. */
export class NativeCalls implements Disposable {
  readonly #turns: Semaphore;
  /** The calls under way from this thread, and then from each relay. */
  readonly #loads: number[];
  readonly #relays: Relay[] = [];

  constructor(most: number) {
    this.#turns = new Semaphore(most);
    this.#loads = Array(Math.ceil(most / CALLS_PER_RELAY)).fill(0);
  }

  call(call: NativeCall): Promise<bigint> {
    return this.#turns.take(async () => {
      const index = this.#loads.findIndex((load) => load < CALLS_PER_RELAY);
      this.#loads[index]++;
      try {
        return await (index === 0 ? callAside(call) : (this.#relays[index - 1] ??= new Relay()).call(call));
      } finally {
        this.#loads[index]--;
      }
    });
  }

  [Symbol.dispose](): void {
    this.#relays.splice(0).forEach(({ worker }) => worker.terminate());
  }
}

class Relay {
  readonly worker = new Worker(new URL("./native_worker.ts", import.meta.url), { type: "module" });
  readonly #pending = new Map<number, PromiseWithResolvers<bigint>>();
  #calls = 0;
  #failure: Error | undefined;

  constructor() {
    this.worker.onmessage = ({ data: { id, result } }) => this.#pending.get(id)!.resolve(result);
    this.worker.onerror = (event) => {
      event.preventDefault();
      this.#failure = new Error(`A worker for native calls failed: ${event.message}`);
      for (const { reject } of this.#pending.values()) reject(this.#failure);
    };
  }

  call(call: NativeCall): Promise<bigint> {
    if (this.#failure) return Promise.reject(this.#failure);
    const [id, outcome] = [this.#calls++, Promise.withResolvers<bigint>()];
    this.#pending.set(id, outcome);
    this.worker.postMessage({ id, ...call });
    return outcome.promise.finally(() => this.#pending.delete(id));
  }
}
