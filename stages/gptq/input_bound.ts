import type { Backend } from "../../kernels/backend.ts";
import { peakOf } from "../../kernels/floats.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";

/**
 * NVFP4 clips an input that exceeds its static bound. Other text has exceeded the calibration's largest input by up to
 * 2.4 times, so the bound leaves room for this many times as much.
 */
export const HEADROOM = 8;
/** With a bound above this many times the mean magnitude, the FP8 scales of ordinary groups would become subnormal. */
const MAX_BOUND_OVER_MEAN = 4096;

/** Finds the magnitude that the static scale of a site's input must cover. The sums stay on the device until `read`. */
export class InputBound implements Disposable {
  /** The largest magnitude so far, and the sum of all magnitudes. */
  #running: Tensors<"peak" | "total"> | undefined;
  #count = 0;

  constructor(private readonly backend: Backend) {}

  async add(x: Tensor): Promise<void> {
    using before = this.#running;
    this.#count += x.shape[0] * x.shape[1];
    this.#running = await this.backend.run((graph) => ({
      peak: graph.binary("max", peakOf(graph, x), before?.peak ?? 0),
      total: graph.add(graph.reduce("sum", graph.reduce("sum", graph.unary("abs", x)), 0), before?.total ?? 0),
    }));
  }

  /** The largest input so far, times as much of `HEADROOM` as the precision of ordinary inputs allows. */
  async read(): Promise<number> {
    const valueOf = async (scalar: Tensor): Promise<number> => (await this.backend.view(scalar)).data[0];
    const peak = await valueOf(this.#running!.peak);
    const mean = await valueOf(this.#running!.total) / this.#count;
    return Math.max(peak, Math.min(HEADROOM * peak, MAX_BOUND_OVER_MEAN * mean));
  }

  [Symbol.dispose](): void {
    this.#running?.[Symbol.dispose]();
  }
}
