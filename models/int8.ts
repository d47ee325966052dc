/**
 * Linear layers in 8-bit integers, for passes that only gather statistics. Where a Hadamard transform has mixed both
 * sides, their noise lies about 18 dB below that of 4 bits.
 */
import type { NdArray } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { type Quantizer, SMALLEST_SCALE } from "../kernels/operations.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import { adopt } from "../kernels/transfer.ts";
import { linearsOf, type Site } from "./sites.ts";

/** What rounds the input of a int8 product. */
export const INT8_INPUT: Quantizer = { bits: 7, clip: 1 };

/** The largest code that `Graph.integerMatmul` takes. */
const TOP = 64;

/**
 * `LINEAR.int8.codes` and `LINEAR.int8.scales` for the `LINEAR.weight` of each layer of `sites`. With `hadamard`, they are
 * `LINEAR.int8Hadamard.…`, and take inputs that have gone through `blockHadamard`.
 */
export async function int8Weights(
  backend: Backend,
  sites: readonly Site[],
  weights: Readonly<Record<string, Operand>>,
  { hadamard }: { hadamard: boolean },
): Promise<Tensors> {
  const [int8, kind] = [bundle<string>({}), hadamard ? "int8Hadamard" : "int8"];
  for (const linear of linearsOf(...sites)) {
    const { codes, scales } = await int8Codes(backend, weights[`${linear}.weight`], { hadamard });
    int8[`${linear}.${kind}.codes`] = adopt(backend, codes);
    int8[`${linear}.${kind}.scales`] = scales;
  }
  return int8;
}

/** The same for one weight, with its codes still on the host. */
export async function int8Codes(
  backend: Backend,
  given: Operand,
  { hadamard }: { hadamard: boolean },
): Promise<{ codes: NdArray<Int8Array>; scales: Tensor }> {
  const { codes, scales } = await backend.run((graph) => {
    const weight = hadamard ? blockHadamard(graph, given) : given;
    const peaks = graph.binary("max", graph.reduce("max", weight), graph.unary("neg", graph.reduce("min", weight)));
    const steps = graph.binary("max", graph.div(peaks, TOP), SMALLEST_SCALE);
    return {
      codes: graph.transpose(graph.unary("round", graph.div(weight, steps))),
      scales: graph.reshape(steps, [-1]),
    };
  });
  using floats = codes;
  const { data, shape } = await backend.view(floats);
  return { codes: { data: new Int8Array(data), shape }, scales };
}

/** A Hadamard transform of each run of channels. That is one thin product, and takes an outlier down to an eighth. */
export function blockHadamard(graph: Graph, x: Operand): Operand {
  return graph.reshape(graph.hadamard(graph.reshape(x, [-1, hadamardBlockSize(x.shape[1])])), x.shape);
}

/** The channels in each of those runs. */
export function hadamardBlockSize(width: number): number {
  return Math.min(width & -width, 64);
}
