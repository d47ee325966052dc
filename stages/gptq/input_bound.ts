import type { Backend } from "../../kernels/backend.ts";
import { peakOf } from "../../kernels/floats.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";

/** Other text passes the largest calibration input, often twice over, and NVFP4 clips what lies past its bound. */
export const HEADROOM = 8;
/** Up to this many times the mean magnitude, a bound leaves quiet groups a scale that is a normal E4M3. */
const REACH = 4096;

/** The magnitude up to which a site's input is to be representable. Its sums stay on the device until it is read. */
export class InputBound implements Disposable {
  #held: Tensors<"peak" | "total"> | undefined;
  #count = 0;

  constructor(private readonly backend: Backend) {}

  async add(x: Tensor): Promise<void> {
    using before = this.#held;
    this.#count += x.shape[0] * x.shape[1];
    this.#held = await this.backend.run((graph) => ({
      peak: graph.binary("max", peakOf(graph, x), before?.peak ?? 0),
      total: graph.add(graph.reduce("sum", graph.reduce("sum", graph.unary("abs", x)), 0), before?.total ?? 0),
    }));
  }

  /** The largest input so far, with as much of `HEADROOM` as ordinary inputs can spare. */
  async read(): Promise<number> {
    const read = async (name: "peak" | "total"): Promise<number> =>
      (await this.backend.view(this.#held![name])).data[0];
    const [peak, mean] = [await read("peak"), await read("total") / this.#count];
    return Math.max(peak, Math.min(HEADROOM * peak, REACH * mean));
  }

  [Symbol.dispose](): void {
    this.#held?.[Symbol.dispose]();
  }
}
