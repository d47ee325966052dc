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

/** What rounds the input of a rough product. */
export const ROUGH_INPUT: Quantizer = { bits: 7, clip: 1 };

/** The largest code that `Graph.integerMatmul` takes. */
const TOP = 64;

/**
 * `LINEAR.rough.codes` and `LINEAR.rough.scales` for the `LINEAR.weight` of each layer of `sites`. With `mix`, they are
 * `LINEAR.mixed.…`, and take inputs that have gone through `mixRoughly`.
 */
export async function roughWeights(
  backend: Backend,
  sites: readonly Site[],
  weights: Readonly<Record<string, Operand>>,
  { mix }: { mix: boolean },
): Promise<Tensors> {
  const [rough, kind] = [bundle<string>({}), mix ? "mixed" : "rough"];
  for (const linear of linearsOf(...sites)) {
    const { codes, scales } = await roughCodes(backend, weights[`${linear}.weight`], { mix });
    rough[`${linear}.${kind}.codes`] = adopt(backend, codes);
    rough[`${linear}.${kind}.scales`] = scales;
  }
  return rough;
}

/** The same for one weight, with its codes still on the host. */
export async function roughCodes(
  backend: Backend,
  given: Operand,
  { mix }: { mix: boolean },
): Promise<{ codes: NdArray<Int8Array>; scales: Tensor }> {
  const { codes, scales } = await backend.run((graph) => {
    const weight = mix ? mixRoughly(graph, given) : given;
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
export function mixRoughly(graph: Graph, x: Operand): Operand {
  return graph.reshape(graph.hadamard(graph.reshape(x, [-1, runLength(x.shape[1])])), x.shape);
}

/** The channels in each of those runs. */
export function runLength(width: number): number {
  return Math.min(width & -width, 64);
}
