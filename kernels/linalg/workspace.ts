import type { Matrix } from "../../base/array.ts";
import { WasmModule } from "../cpu/wasm_module.ts";

/** Wasm functions by name. They take addresses and numbers, as their sources in kernels/cpu/assembly/ describe. */
export type Kernels<Name extends string> = Record<Name, (...values: number[]) => number>;

/** A Wasm module, loaded on first use, whose memory all callers share. */
class Workspace<Name extends string> {
  readonly #name: string;
  #loaded?: WasmModule<Kernels<Name>>;

  constructor(name: string) {
    this.#name = name;
  }

  get #module(): WasmModule<Kernels<Name>> {
    return this.#loaded ??= new WasmModule(this.#name);
  }

  get call(): Kernels<Name> {
    return this.#module.call;
  }

  /**
   * Lays out arrays in the module's memory: a copy for each matrix, and an uninitialized array for each length. They
   * are valid until the next call, so no `await` may come between this call and their last use.
   */
  arrays(...contents: (Matrix | number)[]): Float64Array[] {
    const lengths = contents.map((content) => (typeof content === "number" ? content : content.data.length));
    const arrays = this.#module.arrays<Float64Array>(Float64Array, ...lengths);
    for (const [i, content] of contents.entries()) {
      if (typeof content !== "number") arrays[i].set(content.data);
    }
    return arrays;
  }
}

/** Products and element-wise passes. */
export const products: Workspace<
  "addProduct" | "addScaled" | "dot" | "scale" | "scaleColumns" | "sylvester" | "transpose"
> = new Workspace("linalg_products");

/** Factorizations. */
export const factorizations: Workspace<"qr" | "jacobi" | "cholesky" | "eigen"> = new Workspace("linalg");

/** Copies a matrix out of the start of a workspace's array. */
export function copyOut(array: Float64Array, rows: number, columns: number): Matrix {
  return { data: array.slice(0, rows * columns), shape: [rows, columns] };
}
