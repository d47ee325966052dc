import { Averages } from "../base/averages.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "./backend.ts";
import type { Operand } from "./graph.ts";
import type { Tensor, Tensors } from "./tensor.ts";
import { downloadAll } from "./transfer.ts";

/**
 * Averages small named tensors over calibration windows. Where read-backs are cheap, each window is added on the host
 * at once, in f64. Elsewhere the running sums stay on the device, and are read back only by `settle`.
 */
export class TensorAverages implements Disposable {
  readonly #backend: Backend;
  readonly #averages = new Averages();
  #sums: Tensors | undefined;
  #count = 0;

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  /** Adds the tensors of one or more windows, in their order. Every window has the same names. */
  async add(...windows: Readonly<Record<string, Tensor>>[]): Promise<void> {
    const backend = this.#backend;
    if (!backend.capabilities.slowReadBacks) {
      for (const [name, tensor] of windows.flatMap(Object.entries)) {
        this.#averages.add(name, await backend.view(tensor));
      }
      return;
    }
    using previousSums = this.#sums;
    const terms = previousSums ? [previousSums, ...windows] : windows;
    this.#sums = await backend.run((graph) =>
      mapValues(windows[0], (_, name) => terms.map((term): Operand => term[name]).reduce((a, b) => graph.add(a, b)))
    );
    this.#count += windows.length;
  }

  /** Brings any sums from the device to the host, and returns the averages of all windows added so far. */
  async settle(): Promise<Averages> {
    using sums = this.#sums;
    const count = this.#count;
    this.#sums = undefined;
    this.#count = 0;
    if (sums) {
      const hostSums = await downloadAll(this.#backend, sums);
      for (const [name, sum] of Object.entries(hostSums)) this.#averages.add(name, sum, count);
    }
    return this.#averages;
  }

  [Symbol.dispose](): void {
    this.#sums?.[Symbol.dispose]();
  }
}
