import { sizeOf, sumOf } from "../base/array.ts";
import type { Tensor } from "../kernels/tensor.ts";

/** A tensor that a block will need. */
export interface ComingTensor {
  readonly name: string;
  readonly shape: readonly number[];
  load(): Promise<Tensor>;
}

/**
 * Holds the weights of the next block. A GPU computes behind the host, so the host has time to read and upload them
 * between two windows of the current block. Otherwise the GPU would be idle while each block is loaded.
 *
 * A stage puts this into the `Network` that it gives to `loadBlock`, and calls `loadShare` after each window.
 */
export class WeightsAhead implements Disposable {
  readonly #spareBytes: () => number;
  readonly #loaded = new Map<string, Tensor>();
  #coming: readonly ComingTensor[] = [];

  /** `spareBytes` tells how much of the device's memory the stage does not need. */
  constructor(spareBytes: () => number) {
    this.#spareBytes = spareBytes;
  }

  /** Names the tensors to load next, and frees any earlier ones that were not taken. */
  expect(tensors: readonly ComingTensor[]): void {
    this[Symbol.dispose]();
    this.#coming = tensors;
  }

  /** Loads tensors until this share of the expected bytes is on the device, or the next would not fit. */
  async loadShare(share: number): Promise<void> {
    const wantedBytes = share * sumOf(this.#coming, bytesOf);
    let bytes = 0;
    for (const tensor of this.#coming) {
      if (bytes >= wantedBytes) return;
      bytes += bytesOf(tensor);
      if (bytes > this.#spareBytes()) return;
      if (!this.#loaded.has(tensor.name)) this.#loaded.set(tensor.name, await tensor.load());
    }
  }

  /** Hands over a tensor, if it has been loaded. */
  take(name: string): Tensor | undefined {
    const tensor = this.#loaded.get(name);
    this.#loaded.delete(name);
    return tensor;
  }

  [Symbol.dispose](): void {
    for (const tensor of this.#loaded.values()) tensor[Symbol.dispose]();
    this.#loaded.clear();
  }
}

function bytesOf({ shape }: ComingTensor): number {
  return Float32Array.BYTES_PER_ELEMENT * sizeOf(shape);
}
