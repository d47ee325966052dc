/** The speeds of a machine at the kinds of work that a run consists of. */
import { range } from "../../base/array.ts";
import { narrow, widen } from "../../formats/floats.ts";
import type { Backend } from "../../kernels/backend.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { ggmlGrid } from "../../models/grids/ggml.ts";
import { INT8_INPUT, int8Codes } from "../../models/int8.ts";

/** An amount of each kind of work. */
export interface Work {
  /** The operations of matrix products in f32. A multiplication and an addition count as two. */
  readonly f32: number;
  /** The operations of matrix products in int8. */
  readonly int8: number;
  /** The weights whose scales are searched, with the search of Q4_K as the unit. */
  readonly search: number;
  /** Work that one thread does. The unit is the conversion of one number to bf16 and back. */
  readonly serial: number;
}

/** How much of each kind of work a machine does in a second. */
export type Rates = Work;

/** Each kind of work is repeated for this long, and the median repetition counts. */
const SECONDS_PER_KIND = 0.4;
const MIN_REPETITIONS = 3;
/** The sizes of the timed product, which are those of a window in a model of a few billion weights. */
const TOKENS = 512;
const WIDTH = 2048;

/** The seconds that `work` takes. */
export function secondsFor(work: Partial<Work>, rates: Rates): number {
  const { f32 = 0, int8 = 0, search = 0, serial = 0 } = work;
  return f32 / rates.f32 + int8 / rates.int8 + search / rates.search + serial / rates.serial;
}

/** The rates of an AMD EPYC (Zen 5), for a run that is too short to be worth measuring them. */
export function typicalRates(threads: number): Rates {
  return { f32: 90e9 * threads, int8: 275e9 * threads, search: 25e6 * threads, serial: 600e6 };
}

/** Times each kind of work on a back end. On a CPU, that takes about two seconds. */
export async function measureRates(backend: Backend): Promise<Rates> {
  // As in a real weight, most numbers are far below the largest, which makes the int8 product faster with AVX2.
  const numbers = Float32Array.from(range(WIDTH * WIDTH), (i) => {
    const uniform = (i * 7919 % 2003) / 2003 - 0.5;
    return uniform * uniform * uniform * uniform * uniform;
  });
  using weight = backend.upload({ data: numbers, shape: [WIDTH, WIDTH] });
  const input = backend.rows(weight, 0, TOKENS);
  const operations = 2 * TOKENS * WIDTH * WIDTH;
  const productRate = (build: Parameters<typeof evaluate>[1]): Promise<number> =>
    rateOf(operations, async () => {
      using product = await evaluate(backend, build);
      // Reading a row waits for a GPU to finish.
      await backend.view(backend.rows(product, 0, 1));
    });

  const f32 = await productRate((graph) => graph.matmul(input, weight, { transposeB: true }));
  let int8 = f32;
  if (backend.capabilities.fastInt8) {
    const quantized = await int8Codes(backend, weight, { hadamard: false });
    using codes = backend.upload(quantized.codes);
    using scales = quantized.scales;
    int8 = await productRate((graph) => graph.integerMatmul(input, codes, scales, INT8_INPUT));
  }
  const search = await rateOf(TOKENS * WIDTH, () => ggmlGrid("Q4_K").fit(backend, input));
  const halves = new Uint16Array(numbers.length);
  const widened = new Float32Array(numbers.length);
  const serial = await rateOf(numbers.length, () => widen("BF16", narrow("BF16", numbers, halves), widened));
  return { f32, int8, search, serial };
}

/** The units of work in a second, if one call of `task` does `units`. Its first call only compiles the kernels. */
async function rateOf(units: number, task: () => unknown): Promise<number> {
  await task();
  const seconds: number[] = [];
  const end = performance.now() + 1000 * SECONDS_PER_KIND;
  while (seconds.length < MIN_REPETITIONS || performance.now() < end) {
    const start = performance.now();
    await task();
    seconds.push((performance.now() - start) / 1000);
  }
  return units / seconds.sort((a, b) => a - b)[seconds.length >> 1];
}
