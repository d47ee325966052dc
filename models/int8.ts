/**
 * Fast, approximate linear layers in int8, for passes that only gather statistics. If both the inputs and the weights
 * have gone through a Hadamard transform, their noise is about 18 dB below that of 4-bit quantization.
 */
import { withPrefix } from "../base/records.ts";
import type { Backend, Int8Weight } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { type Quantizer, SMALLEST_SCALE } from "../kernels/operations.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import { adopt, downloadCodes } from "../kernels/transfer.ts";
import { linearsOf, type Site } from "./sites.ts";

/** The quantizer of an int8 product's input. Inputs get 7 bits and are not clipped. */
export const INT8_INPUT: Quantizer = { bits: 7, clip: 1 };

/** The largest magnitude of a weight's code that `Graph.integerMatmul` takes. */
const MAX_CODE = 64;

/** A Hadamard transform of this many channels is one thin product, and shrinks an outlier to an eighth. */
const MAX_HADAMARD_BLOCK = 64;

/**
 * Quantizes the weight of each layer of `sites` to `LINEAR.int8.codes` and `LINEAR.int8.scales`. With `hadamard`, the
 * weights go through `blockHadamard` first, and are named `LINEAR.int8Hadamard.…`. Their inputs must then go through it
 * too. A site that has block Hadamard transforms of its own goes without, since a second transform would undo them.
 */
export async function int8Weights(
  backend: Backend,
  sites: readonly Site[],
  weights: Readonly<Record<string, Tensor>>,
  { hadamard }: { hadamard: boolean },
): Promise<Tensors> {
  const int8 = bundle<string>({});
  for (const site of sites) {
    const transforms = hadamard && !(`online.${site.name}.blocks` in weights);
    const kind = transforms ? "int8Hadamard" : "int8";
    for (const linear of linearsOf(site)) {
      const { codes, scales } = await int8Codes(backend, weights[`${linear}.weight`], { hadamard: transforms });
      int8[`${linear}.${kind}.codes`] = adopt(backend, codes);
      int8[`${linear}.${kind}.scales`] = scales;
    }
  }
  return int8;
}

/**
 * Replaces each f32 `LINEAR.weight` of these layers by what `int8Weights` gives with `hadamard`, and frees it. This works
 * on any back end, and leaves a quarter of the bytes.
 */
export async function convertToInt8(backend: Backend, linears: readonly string[], weights: Tensors): Promise<void> {
  for (const linear of linears.filter((name) => `${name}.weight` in weights)) {
    using weight = weights[`${linear}.weight`];
    delete weights[`${linear}.weight`];
    Object.assign(weights, withPrefix(`${linear}.int8Hadamard.`, await hadamardInt8Of(backend, weight)));
  }
}

/** One weight's `codes` in int8 and its `scales`, after a Hadamard transform. Both are on the device. */
export async function hadamardInt8Of(backend: Backend, weight: Tensor): Promise<Record<"codes" | "scales", Tensor>> {
  if (backend.capabilities.fastInt8) {
    const { codes, scales } = await int8Codes(backend, weight, { hadamard: true });
    return { codes: adopt(backend, codes), scales };
  }
  const rounded = await hadamardCodesOnDevice(backend, weight);
  using floats = rounded.codes;
  const codes = await backend.toInt8?.(floats) ?? adopt(backend, await downloadCodes(backend, floats));
  return { codes, scales: rounded.scales };
}

/**
 * Quantizes one weight `[out, in]` with a scale per row, on a back end with `fastInt8`. The codes `[in, out]` are
 * returned in host memory.
 */
export function int8Codes(backend: Backend, weight: Tensor, { hadamard }: { hadamard: boolean }): Promise<Int8Weight> {
  return backend.int8Weight!(weight, MAX_CODE, hadamard ? hadamardBlockSize(weight.shape[1]) : 1);
}

/** Does what `int8Codes` does with `hadamard`, on any back end. The codes stay on the device, as f32. */
export function hadamardCodesOnDevice(backend: Backend, weight: Tensor): Promise<Tensors<"codes" | "scales">> {
  return backend.run((graph) => {
    const transformed = blockHadamard(graph, weight);
    const peaks = graph.reduce("max", graph.unary("abs", transformed));
    const scales = graph.reshape(graph.binary("max", graph.div(peaks, MAX_CODE), SMALLEST_SCALE), [-1]);
    return { codes: graph.unary("round", graph.div(graph.transpose(transformed), scales)), scales };
  });
}

/** Applies a Hadamard transform to each block of `hadamardBlockSize` consecutive channels of `x` `[rows, width]`. */
export function blockHadamard(graph: Graph, x: Operand): Operand {
  return graph.reshape(graph.hadamard(graph.reshape(x, [-1, hadamardBlockSize(x.shape[1])])), x.shape);
}

/** The number of channels in each block of `blockHadamard`. It is a power of two that divides `width`. */
export function hadamardBlockSize(width: number): number {
  const largestPowerOfTwo = width & -width;
  return Math.min(largestPowerOfTwo, MAX_HADAMARD_BLOCK);
}
