import { type HalfArray, type NdArray, sizeOf } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import {
  type ColumnRun,
  type GemmOptions,
  type IntegerLevels,
  type LevelRun,
  type LevelTrials,
  type ProbeBounds,
  SHRINK,
  type Tile,
} from "../backend.ts";
import { CODEWORD_TRIALS, type CodewordColumns, type CodewordTrials } from "../codebook.ts";
import type { Graph, Node, Operand } from "../graph.ts";
import type { Contest, SignedHadamard, Slots } from "../slots.ts";
import type { Tensor, Tensors } from "../tensor.ts";
import type { Trace } from "../trace.ts";
import { WebGpuBackend, type WebGpuSettings } from "./backend.ts";
import { type DeviceUsage, mockDevice } from "./counting_device.ts";
import { MockNumbers, type Segment } from "./counting_numbers.ts";
import { bytesIn, probeWork, upperGramWork, weightSumsWork, type Work, workOf } from "./counting_work.ts";
import type { Limits } from "./launcher.ts";
import { isProduct, type Plan } from "./plan.ts";

/** The limits of a typical large GPU. Higher ones would change nothing, because the launcher has bounds of its own. */
const LARGE_GPU: Limits = {
  maxStorageBufferBindingSize: 2 ** 30,
  maxBufferSize: 2 ** 31,
  maxComputeWorkgroupsPerDimension: 65_535,
};

/** The totals of all calls to a `CountingBackend`. */
export interface Tally {
  readonly multiplyAdds: number;
  /** The bytes that kernels and copies read and write in the device's memory. */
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
 * The WebGPU back end on a mock device, which computes and allocates nothing. It can therefore run a model of any size,
 * and it counts the dispatches and transfers of the real code. Read-backs return made-up numbers.
 */
export class CountingBackend extends WebGpuBackend {
  readonly #usage: DeviceUsage;
  readonly #work = { multiplyAdds: 0, bytes: 0 };
  readonly #numbers = new MockNumbers();
  /** What each tensor consists of, where its shape alone does not tell what kind of numbers the host expects. */
  readonly #segments = new WeakMap<Tensor, readonly Segment[]>();

  constructor(settings: WebGpuSettings = {}, limits: Limits = LARGE_GPU) {
    const usage = { liveBytes: 0, peakBytes: 0, copiedBytes: 0, writes: 0 };
    super(mockDevice(usage), limits, "a stand-in that only counts", settings);
    this.#usage = usage;
  }

  /** The totals so far. */
  get tally(): Tally {
    const { dispatches, submissions, buffersCreated } = this.counters;
    return {
      multiplyAdds: this.#work.multiplyAdds,
      deviceBytes: this.#work.bytes + this.#usage.copiedBytes,
      dispatches,
      submissions,
      buffersCreated,
      uploads: this.#usage.writes,
      ...this.traffic,
    };
  }

  /** The peak total size of the device's buffers, including idle ones in the pool. */
  get peakBytes(): number {
    return this.#usage.peakBytes;
  }

  override async download(tensor: Tensor): Promise<NdArray> {
    const array = await super.download(tensor);
    this.#numbers.fill(array.data, this.#segments.get(tensor) ?? [tensor]);
    return array;
  }

  override writeHalves(target: Tensor, source: HalfArray): Promise<void> {
    this.#add({ multiplyAdds: 0, bytes: bytesIn(target) + source.data.byteLength });
    return super.writeHalves(target, source);
  }

  override async downloadHalves(tensor: Tensor, dtype: HalfArray["dtype"]): Promise<HalfArray> {
    const array = await super.downloadHalves(tensor, dtype);
    this.#add({ multiplyAdds: 0, bytes: bytesIn(tensor) + array.data.byteLength });
    this.#numbers.fillHalves(array.data);
    return array;
  }

  override uploadCodes(codes: NdArray<Int8Array>, valueOfCode: Float32Array): Promise<Tensor> {
    this.#add({ multiplyAdds: 0, bytes: (4 + 1) * codes.data.length });
    return super.uploadCodes(codes, valueOfCode);
  }

  override async downloadCodes(tensor: Tensor): Promise<NdArray<Int8Array>> {
    const array = await super.downloadCodes(tensor);
    this.#add({ multiplyAdds: 0, bytes: bytesIn(tensor) + array.data.length });
    // Every grid has the code 1. Writing it makes the array take memory, as a real read-back does.
    array.data.fill(1);
    return array;
  }

  override toInt8(tensor: Tensor): Promise<Tensor> {
    this.#add({ multiplyAdds: 0, bytes: bytesIn(tensor) + sizeOf(tensor.shape) });
    return super.toInt8(tensor);
  }

  override addUpperGram(tiles: readonly Tile[], x: Tensor): Promise<void> {
    for (const tile of tiles) this.#add(upperGramWork(tile, x.shape[0]));
    return super.addUpperGram(tiles, x);
  }

  override cholesky(matrix: Tensor, minPivot: number): ReturnType<WebGpuBackend["cholesky"]> {
    this.#add({ multiplyAdds: Math.round(2 / 3 * matrix.shape[0] ** 3), bytes: 4 * bytesIn(matrix) });
    return super.cholesky(matrix, minPivot);
  }

  override async run<Name extends string>(build: (graph: Graph) => Record<Name, Operand>): Promise<Tensors<Name>> {
    let segments = {} as Record<Name, readonly Segment[]>;
    const results = await super.run((graph) => {
      const outputs = mapValues<Name, Operand, Node>(build(graph), (operand) => graph.node(operand));
      const tensors = new Map([...graph.inputs].map(([tensor, node]) => [node, tensor]));
      segments = mapValues<Name, Node, readonly Segment[]>(outputs, (node) => this.#segmentsOf(node, tensors));
      return outputs;
    });
    for (const name of Object.keys(segments) as Name[]) this.#segments.set(results[name], segments[name]);
    return results;
  }

  override gemm(out: Tensor, a: Tensor, b: Tensor, options: GemmOptions = {}): Promise<void> {
    this.#add({
      multiplyAdds: sizeOf(out.shape) * a.shape.at(options.transposeA ? -2 : -1)!,
      bytes: bytesIn(a, b) + bytesIn(out) * (options.beta ? 2 : 1),
    });
    return super.gemm(out, a, b, options);
  }

  /** Counts every pair of a row and a direction, because what the bounds would skip depends on the data. */
  override async probe(
    rows: Tensor,
    count: number,
    directions: Tensor,
    records: Tensor,
    bounds?: ProbeBounds,
  ): Promise<Tensors<"scores" | "winners">> {
    const [m, width] = directions.shape;
    this.#add(probeWork(m, count, width));
    const results = await super.probe(rows, count, directions, records, bounds);
    this.#segments.set(results.winners, [{ shape: [m], indexLimit: count }]);
    return results;
  }

  /** Counts a new vector for every slot, because which slots change depends on the data. */
  override updateSlots(slots: Slots, contest: Contest): Promise<void> {
    const { scores, origins, vectors } = slots;
    const rowBytesRead = Math.min(bytesIn(contest.rows), bytesIn(vectors));
    const bytes = rowBytesRead + bytesIn(vectors, contest.rankings) + 2 * bytesIn(scores, origins);
    this.#add({ multiplyAdds: 0, bytes });
    this.#segments.set(origins, [{ shape: origins.shape, originRows: contest.rows.shape[0] }]);
    this.#segments.set(vectors, [{ shape: vectors.shape, isExtreme: true }]);
    return super.updateSlots(slots, contest);
  }

  override async measureRows(rows: Tensor, rotation?: SignedHadamard): Promise<Tensor | undefined> {
    const measures = await super.measureRows(rows, rotation);
    const coreOrder = rotation?.core.shape[0] ?? 1;
    const multiplyAdds = coreOrder > 1 ? sizeOf(rows.shape) * coreOrder : 0;
    if (measures) this.#add({ multiplyAdds, bytes: bytesIn(rows, measures) });
    return measures;
  }

  override async fitScales(weight: Tensor, grid: IntegerLevels): Promise<Tensors<"scales" | "zeros">> {
    this.#add({ multiplyAdds: 0, bytes: (1 + SHRINK.count) * bytesIn(weight) });
    const results = await super.fitScales(weight, grid);
    // The host multiplies in integers only if it finds all zero points to be 0.
    if (grid.symmetric) this.#segments.set(results.zeros, [{ shape: results.zeros.shape, indexLimit: 1 }]);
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

  protected override plan<Name extends string>(traced: Trace<Name>): Plan<Name> {
    const plan = super.plan(traced);
    for (const step of plan.steps) this.#add(workOf(step));
    const mixingProducts = plan.steps.flatMap(({ mixing, fused }) => mixing ? fused.filter(isProduct) : []);
    for (const { operands: [, weight] } of mixingProducts) {
      const tensor = traced.inputs.get(weight);
      if (!tensor || !this.keepsDerivedArrays(tensor)) this.#add(weightSumsWork(weight));
    }
    return plan;
  }

  override fitCodewords(trials: CodewordTrials): Promise<Tensor> {
    const [count, length] = trials.codewords.shape;
    // Each codeword takes a dot product and a norm, and then one score for each trial.
    const multiplyAdds = sizeOf(trials.weight.shape) * count * (3 + 2 * CODEWORD_TRIALS / length);
    this.#add({ multiplyAdds, bytes: bytesIn(trials.weight, trials.scales) });
    return super.fitCodewords(trials);
  }

  override roundCodewords(columns: CodewordColumns): Promise<Tensors<"levels" | "errors">> {
    const { targets, feedback, codewords } = columns;
    const perWeight = 4 * codewords.shape[0] + (feedback ? targets.shape[0] / 2 : 0);
    this.#add({ multiplyAdds: sizeOf(targets.shape) * perWeight, bytes: 6 * bytesIn(targets) });
    return super.roundCodewords(columns);
  }

  #add({ multiplyAdds, bytes }: Work): void {
    this.#work.multiplyAdds += multiplyAdds;
    this.#work.bytes += bytes;
  }

  /**
   * Finds the arrays that a node consists of. `downloadAll` flattens and joins small tensors into one read-back, and
   * each of them must still get numbers of its kind.
   */
  #segmentsOf(node: Node, tensors: ReadonlyMap<Node, Tensor>): readonly Segment[] {
    const { operation, operands, shape } = node;
    if (operation.kind === "largest") return [{ shape, indexLimit: operands[0].shape.at(-1) }];
    if (operation.kind === "reduce" && operation.fn === "argmax") {
      return [{ shape, indexLimit: operands[0].shape[operation.axis] }];
    }
    if (operation.kind === "input") return this.#segments.get(tensors.get(node)!) ?? [{ shape }];
    if (!["reshape", "concat", "transpose"].includes(operation.kind)) return [{ shape }];
    const segments = operands.flatMap((operand) => this.#segmentsOf(operand, tensors));
    if (shape.length === 1) return segments;
    return [{ shape, indexLimit: segments.length === 1 ? segments[0].indexLimit : undefined }];
  }
}
