import { Averages } from "../base/averages.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "./backend.ts";
import type { Operand } from "./graph.ts";
import type { Tensor, Tensors } from "./tensor.ts";
import { downloadAll } from "./transfer.ts";

/**
 * The mean over windows of small named tensors. The host sums each at once, in f64. A device keeps running sums, so that
 * the read-backs do not grow with the windows.
 */
export class TensorAverages implements Disposable {
  readonly #backend: Backend;
  readonly #averages = new Averages();
  #sums: Tensors | undefined;
  #count = 0;

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  /** Adds one window's tensors. Every window has the same names. */
  async add(tensors: Readonly<Record<string, Tensor>>): Promise<void> {
    const backend = this.#backend;
    if (!backend.capabilities.slowReadBacks) {
      for (const [name, tensor] of Object.entries(tensors)) this.#averages.add(name, await backend.view(tensor));
      return;
    }
    using old = this.#sums;
    this.#sums = await backend.run((graph) =>
      mapValues(tensors, (x, name): Operand => (old ? graph.add(old[name], x) : x))
    );
    this.#count++;
  }

  /** All that has been added, on the host. */
  async settle(): Promise<Averages> {
    using sums = this.#sums;
    const count = this.#count;
    [this.#sums, this.#count] = [undefined, 0];
    for (const [name, sum] of Object.entries(sums ? await downloadAll(this.#backend, sums) : {})) {
      this.#averages.add(name, sum, count);
    }
    return this.#averages;
  }

  [Symbol.dispose](): void {
    this.#sums?.[Symbol.dispose]();
  }
}
