import { discard, type NdArray, sizeOf } from "../../base/array.ts";
import { allocateBuffer } from "../../base/buffers.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { downloadCodes, evaluate, READ_BACK_CHUNK_FLOATS } from "../../kernels/transfer.ts";

/** A code crosses the bus in a quarter of a float's bytes. */
const CODES_PER_READ_BACK = 4 * READ_BACK_CHUNK_FLOATS;

/** Collects a weight's codes `[in, out]` on the host. Where read-backs are slow, many runs of columns share one. */
export class CodeRows implements Disposable {
  readonly #backend: Backend;
  readonly #codes: NdArray<Int8Array>;
  readonly #waiting: Tensor[] = [];
  /** For each waiting row, the input of the weight that it belongs to. */
  readonly #inputs: number[] = [];

  constructor(backend: Backend, shape: readonly number[]) {
    this.#backend = backend;
    this.#codes = { data: new Int8Array(allocateBuffer(sizeOf(shape))), shape };
  }

  /** Takes over the `codes` of the columns `inputs`. */
  async add(inputs: readonly number[], codes: Tensor): Promise<void> {
    const maxWaiting = this.#backend.capabilities.slowReadBacks ? CODES_PER_READ_BACK : 0;
    if ((this.#inputs.length + inputs.length) * codes.shape[1] > maxWaiting) await this.#flush();
    this.#waiting.push(codes);
    this.#inputs.push(...inputs);
  }

  /** All codes, once every column has been added. */
  async take(): Promise<NdArray<Int8Array>> {
    await this.#flush();
    return this.#codes;
  }

  [Symbol.dispose](): void {
    for (const tensor of this.#waiting.splice(0)) tensor[Symbol.dispose]();
  }

  async #flush(): Promise<void> {
    const backend = this.#backend;
    const waiting = this.#waiting;
    const outputs = this.#codes.shape[1];
    if (waiting.length === 0) return;
    using joined = waiting.length > 1 ? await evaluate(backend, (graph) => graph.concat(waiting, 0)) : undefined;
    const rows = await downloadCodes(backend, joined ?? waiting[0]);
    this.#inputs.splice(0).forEach((input, row) =>
      this.#codes.data.set(rows.data.subarray(row * outputs, (row + 1) * outputs), input * outputs)
    );
    discard(rows);
    this[Symbol.dispose]();
  }
}
