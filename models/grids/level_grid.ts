import { type NdArray, range, rowsOf, spans, type TypedArray } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import { packCodes, unpackCodes } from "../../formats/packing.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import { type Levels, listLevels } from "../../kernels/levels.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { adoptRows, compute, evaluate, uploadAll } from "../../kernels/transfer.ts";
import type { FitOptions, Grid, QuantizedWeight, Rounder, Scales } from "./grid.ts";

/** The weights whose scales are searched at a time. Their trials take up to five times as much room. */
const BAND = 2 ** 23;
/** The columns that are rounded at a time where none waits for another. */
const RUN = 64;

/**
 * A grid whose weights are level · scale − offset. Its `Scales` are `scales` and perhaps `offsets`, both
 * `[groups, out]`, beside what its format needs to store those exactly. A weight is stored as these, as `codes`, u8
 * `[in, ⌈out · bits / 8⌉]`, and as `format`, the letters of the grid's name.
 */
export abstract class LevelGrid implements Grid {
  readonly options: object;
  readonly bits: number;
  /** By a code's lowest eight bits. */
  readonly #byCode = new Float32Array(256);

  /** A row's width must be a multiple of `block`. */
  constructor(readonly name: string, readonly levels: Levels, readonly block: number) {
    const list = listLevels(levels);
    list.forEach((level, rank) => this.#byCode[(rank - (list.length >> 1)) & 255] = level);
    this.options = { grid: name };
    this.bits = Math.ceil(Math.log2(list.length));
  }

  abstract scaleBits(shape: readonly number[]): number;

  abstract fit(backend: Backend, weight: Tensor, options?: FitOptions): Promise<Scales>;

  async round(backend: Backend, weight: Tensor, scales: Scales): Promise<QuantizedWeight> {
    using columns = await evaluate(backend, (graph) => graph.transpose(weight));
    using rounder = this.rounder(backend, scales, weight.shape[1]);
    for (const [start, end] of spans(weight.shape[1], RUN)) {
      const own = backend.rows(columns, start, end);
      using feedback = backend.zeros([end - start, end - start]);
      using rounded = await rounder.round({ targets: own, weights: own, feedback }, range(end).slice(start));
      await backend.copy(own, rounded.codes);
    }
    const { data, shape } = await backend.view(columns);
    return { grid: this, codes: { data: new Int8Array(data), shape }, scales };
  }

  rounder(backend: Backend, scales: Scales, width: number): Rounder {
    const [all, size] = [upload(backend, scales), width / scales.scales.shape[0]];
    return {
      round: async (columns, inputs) => {
        using groups = uploadVector(backend, inputs.map((input) => Math.floor(input / size)));
        using own = await backend.run((graph) => {
          const scales = graph.gather(all.scales, groups);
          return { scales, offsets: all.offsets ? graph.gather(all.offsets, groups) : graph.mul(scales, 0) };
        });
        return await backend.roundColumns({ ...columns, ...own, levels: this.levels });
      },
      [Symbol.dispose]: () => all[Symbol.dispose](),
    };
  }

  async values(backend: Backend, { codes, scales }: QuantizedWeight): Promise<Tensor> {
    using levels = await adoptRows(backend, codes.shape, (rows) => {
      const [{ data, shape }, byCode] = [rowsOf(codes, ...rows), this.#byCode];
      const levels = new Float32Array(data.length);
      for (let i = 0; i < data.length; i++) levels[i] = byCode[data[i] & 255];
      return { data: levels, shape };
    });
    using given = upload(backend, scales);
    return await evaluate(backend, (graph) => {
      const byGroup = (x: Operand): Operand => graph.reshape(x, [given.scales.shape[0], -1, codes.shape[1]]);
      const scaled = graph.mul(byGroup(levels), byGroup(given.scales));
      const shifted = given.offsets ? graph.sub(scaled, byGroup(given.offsets)) : scaled;
      return graph.transpose(graph.reshape(shifted, codes.shape));
    });
  }

  pack({ codes, scales }: QuantizedWeight): Record<string, NdArray<TypedArray>> {
    const letters = new TextEncoder().encode(this.name);
    return { codes: packCodes(codes, this.bits), ...scales, format: { data: letters, shape: [letters.length] } };
  }

  /** The inverse of `pack`. */
  unpack({ codes, format: _, ...rest }: Record<string, NdArray<TypedArray>>): QuantizedWeight {
    const scales = rest as Scales;
    return { grid: this, codes: unpackCodes(codes as NdArray<Uint8Array>, this.bits, scales.scales.shape[1]), scales };
  }

  /** The `Scales` that `search` finds for each band of a weight's rows. It gives each array row after row. */
  protected async searchBands(
    backend: Backend,
    weight: Tensor,
    { importance }: FitOptions,
    search: (band: Tensor, importance: Tensor) => Promise<Tensors>,
  ): Promise<Scales> {
    const [outputs, inputs] = weight.shape;
    using held = new DisposableStack();
    const shares = held.use(uploadVector(backend, importance ?? new Float32Array(inputs).fill(1)));
    const found = await Array.fromAsync(
      spans(outputs, Math.ceil(BAND / inputs)),
      async (rows) => held.use(await search(backend.rows(weight, ...rows), shares)),
    );
    return await compute(backend, (graph) =>
      mapValues<string, Tensor, Operand>(found[0], (_, name) => {
        const joined = graph.concat(found.map((band) => graph.reshape(band[name], [-1])), 0);
        return graph.transpose(graph.reshape(joined, [outputs, -1]));
      }));
  }
}

/** `count` numbers in even steps from `first` to `last`. */
export function evenly(first: number, last: number, count: number): number[] {
  return range(count).map((i) => first + (last - first) * i / (count - 1));
}

function upload(backend: Backend, { scales, offsets }: Scales): Tensors {
  return uploadAll<string>(backend, { scales, ...(offsets && { offsets }) });
}
