import { gatherRows, type NdArray, range, type TypedArray } from "../../base/array.ts";
import { roundToF16AndBf16 } from "../../formats/floats.ts";
import { packCodes, unpackCodes } from "../../formats/packing.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { adoptAll, compute, downloadCodes, evaluate, uploadCodes } from "../../kernels/transfer.ts";
import type { FitOptions, Grid, IntegerFormat, QuantizedWeight, Rounder, Scales, Uniform } from "./grid.ts";

/**
 * Uniform integers. Its `Scales` are `scales` and `zeros`, both `[groups, out]`. A weight is stored as `codes`, u8
 * `[in, ⌈out · bits / 8⌉]`; `scales`, f32; `zeros`, i8, unless all are 0; and `format`, its bits and group size.
 */
export class IntegerGrid implements Grid {
  readonly bits: number;
  readonly uniform: Uniform;

  /** f16 always holds the scales exactly. With `scales: "bf16"`, bf16 does too. */
  constructor(readonly options: IntegerFormat & { readonly scales?: "bf16" }) {
    const { bits } = options;
    this.bits = bits;
    this.uniform = {
      ...options,
      integersOf: ({ codes, scales: { scales, zeros } }) => (
        { bits, groupSize: this.groupsOf(codes.shape[0]).size, codes, scales, zeros }
      ),
    };
  }

  /** The inverse of `pack`. */
  static unpack(stored: Record<string, NdArray<TypedArray>>): QuantizedWeight {
    const [bits, groupSize] = stored.format.data as Int32Array;
    const scales = stored.scales as NdArray;
    const zeros = { data: new Float32Array(scales.data.length), shape: scales.shape };
    if (stored.zeros) zeros.data.set(stored.zeros.data as Int8Array);
    return {
      grid: new IntegerGrid({ bits, groupSize, symmetric: !stored.zeros }),
      codes: unpackCodes(stored.codes as NdArray<Uint8Array>, bits, scales.shape[1]),
      scales: { scales, zeros },
    };
  }

  /** The size and the number of the groups in a row of so many inputs. The last group may be shorter. */
  groupsOf(inputs: number): { size: number; count: number } {
    const size = Math.min(this.options.groupSize ?? inputs, inputs);
    return { size, count: Math.ceil(inputs / size) };
  }

  /** A scale counts as 16 bits, and a zero point as one more code. */
  scaleBits([outputs, inputs]: readonly number[]): number {
    return outputs * this.groupsOf(inputs).count * (16 + (this.options.symmetric ? 0 : this.bits));
  }

  /**
   * A symmetric grid has one more code below zero than above. With `signed`, a group whose extreme value is positive
   * gets a negative scale, which puts that value on the longer side.
   */
  async fit(backend: Backend, weight: Tensor, { signed, squared }: FitOptions = {}): Promise<Scales> {
    const [outputs, inputs] = weight.shape;
    const { size, count } = this.groupsOf(inputs);
    // Zeros change neither a group's range nor its error, so they pad the last group.
    using padding = count * size > inputs ? backend.zeros([outputs, count * size - inputs]) : undefined;
    using grouped = await backend.run((graph) => {
      const rows = graph.reshape(padding ? graph.concat([weight, padding], 1) : weight, [-1, size]);
      if (!signed || !this.options.symmetric) return { rows, signs: graph.node(1) };
      const flipped = graph.binary("less", graph.unary("neg", graph.reduce("min", rows)), graph.reduce("max", rows));
      const signs = graph.sub(1, graph.mul(flipped, 2));
      return { rows: graph.mul(rows, signs), signs };
    });
    using fitted = await backend.fitScales(grouped.rows, { ...this.options, squared });
    const { scales, zeros } = await compute(backend, (graph) => ({
      scales: graph.transpose(graph.reshape(graph.mul(fitted.scales, grouped.signs), [outputs, count])),
      zeros: graph.transpose(graph.reshape(fitted.zeros, [outputs, count])),
    }));
    return { scales: this.storable(scales), zeros };
  }

  /** Gives the nearest scales that the grid's 16-bit types hold exactly, so that no export rounds them again. */
  storable({ data, shape }: NdArray): NdArray {
    if (!this.options.scales) return { data: data.map(asHalf), shape };
    // A scale that underflows keeps its sign.
    return { data: roundToF16AndBf16(data).map((rounded, i) => rounded || asHalf(data[i])), shape };
  }

  async round(backend: Backend, weight: Tensor, scales: Scales): Promise<QuantizedWeight> {
    const half = 2 ** (this.bits - 1);
    using parameters = this.#upload(backend, scales, range(weight.shape[1]));
    using codes = await evaluate(backend, (graph) => {
      const nearest = graph.add(
        graph.unary("round", graph.div(graph.transpose(weight), parameters.scales)),
        parameters.zeros,
      );
      return graph.binary("min", graph.binary("max", nearest, -half), half - 1);
    });
    return { grid: this, codes: await downloadCodes(backend, codes), scales };
  }

  rounder(backend: Backend, scales: Scales): Rounder {
    return {
      round: async (columns, inputs) => {
        using parameters = this.#upload(backend, scales, inputs);
        return await backend.roundColumns({ ...columns, ...parameters, bits: this.bits });
      },
      [Symbol.dispose](): void {},
    };
  }

  async values(backend: Backend, weight: QuantizedWeight): Promise<Tensor> {
    using codes = await uploadCodes(backend, weight.codes);
    using parameters = this.#upload(backend, weight.scales, range(codes.shape[0]));
    return await evaluate(
      backend,
      (graph) => graph.transpose(graph.mul(graph.sub(codes, parameters.zeros), parameters.scales)),
    );
  }

  pack(weight: QuantizedWeight): Record<string, NdArray<TypedArray>> {
    const { bits, groupSize, codes, scales, zeros } = this.uniform.integersOf(weight);
    const stored: Record<string, NdArray<TypedArray>> = { codes: packCodes(codes, bits), scales };
    if (zeros.data.some((zero) => zero !== 0)) stored.zeros = { ...zeros, data: new Int8Array(zeros.data) };
    stored.format = { data: Int32Array.of(bits, groupSize), shape: [2] };
    return stored;
  }

  /** Uploads a row of scales and zeros for each of these inputs, or a single row if the weight has one group. */
  #upload(backend: Backend, { scales, zeros }: Scales, inputs: readonly number[]): Tensors<"scales" | "zeros"> {
    const groups = scales.shape[0] === 1 ? [0] : inputs.map((input) => Math.floor(input / this.options.groupSize!));
    return adoptAll(backend, { scales: gatherRows(scales, groups), zeros: gatherRows(zeros, groups) });
  }
}

/** Rounds a scale to the nearest f16 that is neither zero nor infinite. */
export function asHalf(scale: number): number {
  return (scale < 0 ? -1 : 1) * Math.min(Math.max(Math.f16round(Math.abs(scale)), 2 ** -24), 65504);
}
