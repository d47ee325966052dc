import { type NdArray, range, spans, type TypedArray } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import { packCodes, unpackCodes } from "../../formats/packing.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { type Levels, listLevels } from "../../kernels/levels.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { downloadAll, downloadCodes, evaluate, uploadAll, uploadCodes } from "../../kernels/transfer.ts";
import type { BlockRounder, FitOptions, NamedGrid, QuantizedWeight, Rounder, Scales } from "./grid.ts";

/** The number of weights whose scales are searched at a time. Their trials take up to five times as much memory. */
const BAND = 2 ** 23;
/** The number of weights that `round` passes to the kernel at a time. */
const WEIGHTS_PER_CALL = 2 ** 20;
/** The kernel's work on each weight grows with its number of columns, so `round` shapes its weights into this many. */
const KERNEL_COLUMNS = 16;

/** Searches for the scales of a band of rows. */
type BandSearch = (band: Tensor, importance: Tensor) => Promise<Tensors>;

/**
 * A grid in which each weight has a code for one of some `levels`, and stands for level · scale − offset. A subclass
 * chooses the `Scales`: `scales` and perhaps `offsets`, both `[groups, out]`, and whatever else its format needs to
 * store those exactly. A weight is stored as those arrays, as `codes`, u8 `[in, ⌈out · bits / 8⌉]`, and as `format`,
 * which is the grid's name in UTF-8.
 */
export abstract class LevelGrid implements NamedGrid {
  readonly options: object;
  readonly bits: number;
  readonly #storedBits: number;
  /** The level of each code, by the code's lowest eight bits. */
  readonly #levelOfCode = new Float32Array(256);

  /** `bits` is needed only where a file has fewer bits for a weight than the store has for its code. */
  constructor(readonly name: string, readonly levels: Levels, bits?: number) {
    const list = listLevels(levels);
    for (const [rank, level] of list.entries()) this.#levelOfCode[(rank - (list.length >> 1)) & 255] = level;
    this.options = { grid: name };
    this.#storedBits = Math.ceil(Math.log2(list.length));
    this.bits = bits ?? this.#storedBits;
  }

  abstract scaleBits(shape: readonly number[]): number;

  abstract fit(backend: Backend, weight: Tensor, options?: FitOptions): Promise<Scales>;

  async round(backend: Backend, weight: Tensor, scales: Scales, options: FitOptions = {}): Promise<QuantizedWeight> {
    const [outputs, inputs] = weight.shape;
    using columns = await evaluate(backend, (graph) => graph.transpose(weight));
    using rounder = this.rounderWith(backend, upload(backend, scales), inputs);
    const inputsPerCall = KERNEL_COLUMNS * Math.ceil(WEIGHTS_PER_CALL / outputs / KERNEL_COLUMNS);
    for (const [start, end] of spans(inputs, inputsPerCall)) {
      const part = backend.rows(columns, start, end);
      using rounded = await rounder.nearest(part, start, options);
      await backend.copy(part, rounded.codes);
    }
    return { grid: this, codes: await downloadCodes(backend, columns), scales };
  }

  rounder(backend: Backend, scales: Scales, width: number): Rounder {
    return this.rounderWith(backend, upload(backend, scales), width);
  }

  /** A `Rounder` that takes over scales which are on the device. */
  protected rounderWith(backend: Backend, byGroup: Tensors, width: number): BlockRounder {
    const groupSize = width / byGroup.scales.shape[0];
    return {
      scales: byGroup,
      round: async (columns, inputs) => {
        using groups = uploadVector(backend, inputs.map((input) => Math.floor(input / groupSize)));
        using byInput = await backend.run((graph) => scalesByInput(graph, byGroup, groups));
        return await backend.roundColumns({ ...columns, ...byInput, levels: this.levels });
      },
      nearest: async (columns, first) => {
        const [count] = columns.shape;
        // No error passes between the columns, so the kernel may take the weights in any shape.
        const height = count % KERNEL_COLUMNS === 0 ? KERNEL_COLUMNS : 1;
        using groups = uploadVector(backend, range(count).map((i) => Math.floor((first + i) / groupSize)));
        using run = await backend.run((graph) =>
          mapValues(
            { targets: columns, ...scalesByInput(graph, byGroup, groups) },
            (x: Operand) => graph.reshape(x, [height, -1]),
          )
        );
        using feedback = backend.zeros([height, height]);
        return await backend.roundColumns({ ...run, weights: run.targets, feedback, levels: this.levels });
      },
      [Symbol.dispose]: () => byGroup[Symbol.dispose](),
    };
  }

  async values(backend: Backend, { codes, scales }: QuantizedWeight): Promise<Tensor> {
    using levels = await uploadCodes(backend, codes, this.#levelOfCode);
    using parameters = upload(backend, scales);
    return await evaluate(backend, (graph) => {
      const byGroup = (x: Operand): Operand => graph.reshape(x, [parameters.scales.shape[0], -1, codes.shape[1]]);
      const scaled = graph.mul(byGroup(levels), byGroup(parameters.scales));
      const shifted = parameters.offsets ? graph.sub(scaled, byGroup(parameters.offsets)) : scaled;
      return graph.transpose(graph.reshape(shifted, codes.shape));
    });
  }

  pack({ codes, scales }: QuantizedWeight): Record<string, NdArray<TypedArray>> {
    const name = new TextEncoder().encode(this.name);
    return { codes: packCodes(codes, this.#storedBits), ...scales, format: { data: name, shape: [name.length] } };
  }

  unpack({ codes, format: _, ...rest }: Record<string, NdArray<TypedArray>>): QuantizedWeight {
    const scales = rest as Scales;
    return {
      grid: this,
      codes: unpackCodes(codes as NdArray<Uint8Array>, this.#storedBits, scales.scales.shape[1]),
      scales,
    };
  }

  /**
   * Calls `search` on each band of a weight's rows, and joins its results into `Scales`. Each array that it gives must
   * hold the numbers of one row after those of the row before.
   */
  protected async searchBands(
    backend: Backend,
    weight: Tensor,
    options: FitOptions,
    search: BandSearch,
  ): Promise<Scales> {
    using scales = await this.searchBandsOnDevice(backend, weight, options, search);
    return await downloadAll(backend, scales);
  }

  /** Like `searchBands`, but the scales stay on the device. */
  protected async searchBandsOnDevice(
    backend: Backend,
    weight: Tensor,
    { importance }: FitOptions,
    search: BandSearch,
  ): Promise<Tensors> {
    const [outputs, inputs] = weight.shape;
    using tensors = new DisposableStack();
    const inputImportance = tensors.use(uploadVector(backend, importance ?? new Float32Array(inputs).fill(1)));
    const bands: Tensors[] = [];
    for (const [start, end] of spans(outputs, Math.ceil(BAND / inputs))) {
      bands.push(tensors.use(await search(backend.rows(weight, start, end), inputImportance)));
    }
    return await backend.run((graph) =>
      mapValues<string, Tensor, Operand>(bands[0], (_, name) => {
        const parts = bands.map((band) => graph.reshape(band[name], [-1]));
        const joined = parts.length === 1 ? parts[0] : graph.concat(parts, 0);
        return graph.transpose(graph.reshape(joined, [outputs, -1]));
      })
    );
  }
}

/** Gives `count` evenly spaced numbers from `first` to `last`. */
export function linspace(first: number, last: number, count: number): number[] {
  return range(count).map((i) => first + (last - first) * i / (count - 1));
}

/** The scales and offsets `[inputs, out]` of some inputs, which lie in these `groups`. */
function scalesByInput(graph: Graph, byGroup: Tensors, groups: Tensor): Record<"scales" | "offsets", Operand> {
  const scales = graph.gather(byGroup.scales, groups);
  return { scales, offsets: byGroup.offsets ? graph.gather(byGroup.offsets, groups) : graph.mul(scales, 0) };
}

function upload(backend: Backend, { scales, offsets }: Scales): Tensors {
  return uploadAll<string>(backend, offsets ? { scales, offsets } : { scales });
}
