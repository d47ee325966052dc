import { type NdArray, sizeOf } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import {
  type ColumnRun,
  type GemmOptions,
  type IntegerLevels,
  type LevelRun,
  type LevelTrials,
  type ProbeBounds,
  SHRINK,
} from "../backend.ts";
import type { Graph, Node, Operand } from "../graph.ts";
import type { Tensor, Tensors } from "../tensor.ts";
import { WebGpuBackend, type WebGpuSettings } from "./backend.ts";
import { type DeviceUse, standInDevice } from "./counting_device.ts";
import { type Piece, StandInNumbers } from "./counting_numbers.ts";
import { bytesIn, type Work, workOf } from "./counting_work.ts";
import type { Limits } from "./launcher.ts";

/** Limits like those of a large GPU. Beyond them the launcher's own bounds decide. */
const LARGE_GPU: Limits = {
  maxStorageBufferBindingSize: 2 ** 30,
  maxBufferSize: 2 ** 31,
  maxComputeWorkgroupsPerDimension: 65_535,
};

/** What a counting back end has been asked to do. All of it adds up from call to call. */
export interface Tally {
  readonly multiplyAdds: number;
  /** Read and written in the device's memory, by kernels and by copies. */
  readonly deviceBytes: number;
  readonly dispatches: number;
  readonly submissions: number;
  readonly buffersCreated: number;
  readonly uploads: number;
  readonly uploadedBytes: number;
  readonly readBacks: number;
  readonly downloadedBytes: number;
}

/**
 * The WebGPU back end on a device that computes nothing and allocates nothing, so that it takes models of any size and
 * its counts are those of the real code. Read-backs bring made-up numbers.
 */
export class CountingBackend extends WebGpuBackend {
  readonly #use: DeviceUse;
  readonly #work = { multiplyAdds: 0, bytes: 0 };
  readonly #numbers = new StandInNumbers();
  /** For the tensors whose shape does not tell what kind of numbers the host expects. */
  readonly #pieces = new WeakMap<Tensor, readonly Piece[]>();

  constructor(settings: WebGpuSettings = {}, limits: Limits = LARGE_GPU) {
    const use = { liveBytes: 0, peakBytes: 0, copiedBytes: 0, writes: 0 };
    super(standInDevice(use), limits, "a stand-in that only counts", settings);
    this.#use = use;
  }

  /** The totals so far. */
  get tally(): Tally {
    const { dispatches, submissions, buffersCreated } = this.counters;
    return {
      multiplyAdds: this.#work.multiplyAdds,
      deviceBytes: this.#work.bytes + this.#use.copiedBytes,
      dispatches,
      submissions,
      buffersCreated,
      uploads: this.#use.writes,
      ...this.traffic,
    };
  }

  /** The most that the device's buffers have held at once, idle ones in the pool included. */
  get peakBytes(): number {
    return this.#use.peakBytes;
  }

  override async download(tensor: Tensor): Promise<NdArray> {
    const array = await super.download(tensor);
    this.#numbers.fill(array.data, this.#pieces.get(tensor) ?? [tensor]);
    return array;
  }

  override async run<Name extends string>(build: (graph: Graph) => Record<Name, Operand>): Promise<Tensors<Name>> {
    let pieces = {} as Record<Name, readonly Piece[]>;
    const results = await super.run((graph) => {
      const outputs = mapValues<Name, Operand, Node>(build(graph), (operand) => graph.node(operand));
      // A set's loop also visits what is added meanwhile, which makes this all that the outputs depend on.
      const needed = new Set(Object.values<Node>(outputs));
      for (const node of needed) {
        node.operands.forEach((operand) => needed.add(operand));
        this.#add(workOf(node));
      }
      const tensors = new Map([...graph.inputs].map(([tensor, node]) => [node, tensor]));
      pieces = mapValues<Name, Node, readonly Piece[]>(outputs, (node) => this.#piecesOf(node, tensors));
      return outputs;
    });
    for (const name of Object.keys(pieces) as Name[]) this.#pieces.set(results[name], pieces[name]);
    return results;
  }

  override gemm(out: Tensor, a: Tensor, b: Tensor, options: GemmOptions = {}): Promise<void> {
    this.#add({
      multiplyAdds: sizeOf(out.shape) * a.shape.at(options.transposeA ? -2 : -1)!,
      bytes: bytesIn(a, b) + bytesIn(out) * (options.beta ? 2 : 1),
    });
    return super.gemm(out, a, b, options);
  }

  /** What pruning saves depends on the data, so every pair counts. */
  override async probe(
    rows: Tensor,
    count: number,
    directions: Tensor,
    records: Tensor,
    bounds?: ProbeBounds,
  ): Promise<Tensors<"scores" | "winners">> {
    const [m, width] = directions.shape;
    this.#add({ multiplyAdds: count * m * width, bytes: 4 * (count + m) * width + 3 * bytesIn(records) });
    const results = await super.probe(rows, count, directions, records, bounds);
    this.#pieces.set(results.winners, [{ shape: [m], below: count }]);
    return results;
  }

  override async fitScales(weight: Tensor, grid: IntegerLevels): Promise<Tensors<"scales" | "zeros">> {
    this.#add({ multiplyAdds: 0, bytes: (1 + SHRINK.count) * bytesIn(weight) });
    const results = await super.fitScales(weight, grid);
    // The host multiplies in integers only if it finds all zero points to be 0.
    if (grid.symmetric) this.#pieces.set(results.zeros, [{ shape: results.zeros.shape, below: 1 }]);
    return results;
  }

  override fitLevels(trials: LevelTrials): Promise<Tensors<"scales" | "offsets">> {
    this.#add({ multiplyAdds: 0, bytes: trials.scales.shape[1] * bytesIn(trials.weight) });
    return super.fitLevels(trials);
  }

  override roundColumns(run: ColumnRun | LevelRun): Promise<Tensors<"codes" | "errors">> {
    const { targets, weights, feedback, scales } = run;
    const [columns, outputs] = targets.shape;
    this.#add({
      multiplyAdds: outputs * columns * (columns - 1) / 2,
      bytes: 3 * bytesIn(targets) + bytesIn(weights, feedback) + 2 * bytesIn(scales),
    });
    return super.roundColumns(run);
  }

  #add({ multiplyAdds, bytes }: Work): void {
    this.#work.multiplyAdds += multiplyAdds;
    this.#work.bytes += bytes;
  }

  /** Small tensors are flattened and joined to share a read-back, and each must still get numbers of its kind. */
  #piecesOf(node: Node, tensors: ReadonlyMap<Node, Tensor>): readonly Piece[] {
    const { operation, operands, shape } = node;
    if (operation.kind === "largest") return [{ shape, below: operands[0].shape[0] }];
    if (operation.kind === "reduce" && operation.fn === "argmax") {
      return [{ shape, below: operands[0].shape[operation.axis] }];
    }
    if (operation.kind === "input") return this.#pieces.get(tensors.get(node)!) ?? [{ shape }];
    if (!["reshape", "concat", "transpose"].includes(operation.kind)) return [{ shape }];
    const pieces = operands.flatMap((operand) => this.#piecesOf(operand, tensors));
    return shape.length === 1 ? pieces : [{ shape, below: pieces.length === 1 ? pieces[0].below : undefined }];
  }
}
