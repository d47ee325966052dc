import { type HalfArray, type NdArray, rowsOf, sizeOf, spans } from "../../base/array.ts";
import { allocateBuffer } from "../../base/buffers.ts";
import { libc } from "../../base/libc.ts";
import type {
  Backend,
  Capabilities,
  ColumnRun,
  GemmOptions,
  Int8Weight,
  IntegerLevels,
  LevelRun,
  LevelTrials,
  Tile,
} from "../backend.ts";
import { hasCalls, runAroundCalls } from "../calls.ts";
import type { CodewordColumns, CodewordTrials } from "../codebook.ts";
import type { Graph, Operand } from "../graph.ts";
import { forEachInLanes, Lanes } from "../lanes.ts";
import { bundle, type Tensor, type Tensors } from "../tensor.ts";
import { trace } from "../trace.ts";
import { channelwiseProductModel, int8ProductModel } from "./int8_product.ts";
import { int8WeightModel } from "./int8_weight.ts";
import { lower, outputShapes } from "./lower.ts";
import { NativeCalls } from "./native_calls.ts";
import { ELEMENT, type Element, HALF_ELEMENTS, OnnxBuilder } from "./onnx_builder.ts";
import type { Cores } from "./onnx_runtime.ts";
import { type Arrays, Session } from "./session.ts";
import { BufferPool, CpuTensor, floatsOf } from "./tensor.ts";
import { claimThreads } from "./threads.ts";
import { WasmPool } from "./wasm_pool.ts";

/** Compiled graphs beyond this many are released, the least recently used first. */
const MAX_SESSIONS = 256;

/** The probe computes this many scores at a time, which is few enough to reduce them while they are in the cache. */
const PROBE_SCORES = 2 ** 19;

/**
 * Accumulators with this many elements, such as Hessians, set a run's peak memory. ONNX Runtime's arena is idle when
 * one is allocated, so the arena is shrunk first.
 */
const LARGE_ACCUMULATOR = 2 ** 22;

/** With less than this left of the memory budget, spare memory is freed whenever the work turns to a new model. */
const MIN_HEADROOM = 300 * 2 ** 20;

/** A product transposes `a` again for every 128 columns of its result. From this many on, once beforehand is faster. */
const MIN_COLUMNS_TO_TRANSPOSE_FIRST = 1024;

/** An ONNX model. `build` is called only if no session is cached under `key`. */
interface Model {
  readonly key: string;
  build(): OnnxBuilder;
}

/**
 * The resources that the back end may use. With four or more threads ONNX Runtime may add up a product in another
 * order, so these limits can change the last bits of a result. The memory does so by deciding whether lanes open.
 */
export interface CpuLimits {
  readonly threads: number;
  /** The budget of the whole process in bytes, of which lanes and workers take a fraction. */
  readonly memory: number;
}

/** The back end that runs graphs on ONNX Runtime and the weight kernels in Wasm SIMD, by default on all cores. */
export function createCpuBackend(
  limits: CpuLimits = { threads: navigator.hardwareConcurrency, memory: Infinity },
): Backend {
  return new CpuBackend(limits);
}

class CpuBackend implements Backend {
  readonly name = "cpu";
  readonly capabilities: Capabilities = { separateMemory: false, slowReadBacks: false, fastInt8: true };
  readonly lanes: Lanes;
  readonly #sessions = new Map<string, Session>();
  readonly #buffers = new BufferPool();
  readonly #wasm: WasmPool;
  readonly #nativeCalls: NativeCalls;
  readonly #threadClaim: Disposable;
  readonly #memory: number;

  constructor({ threads, memory }: CpuLimits) {
    this.#threadClaim = claimThreads(threads);
    this.#memory = memory;
    this.lanes = new Lanes(threads, memory);
    this.#wasm = new WasmPool(threads, memory);
    // One more than the cores, so that a short call need not wait for the long ones.
    this.#nativeCalls = new NativeCalls(threads + 1);
  }

  upload(array: NdArray<Float32Array | Int8Array>): Tensor {
    return new CpuTensor(array);
  }

  zeros(shape: readonly number[]): Tensor {
    if (sizeOf(shape) >= LARGE_ACCUMULATOR) this.#shrinkArena();
    const tensor = this.#buffers.take(shape);
    tensor.data.fill(0);
    return tensor;
  }

  download(tensor: Tensor): Promise<NdArray> {
    return Promise.resolve({ data: floatsOf(tensor).data.slice(), shape: tensor.shape });
  }

  view(tensor: Tensor): Promise<NdArray> {
    return Promise.resolve(floatsOf(tensor));
  }

  async downloadHalves(tensor: Tensor, dtype: HalfArray["dtype"]): Promise<HalfArray> {
    const { shape } = tensor;
    const halves = { dtype, data: new Uint16Array(allocateBuffer(2 * sizeOf(shape))), shape };
    await this.#convert(tensor, HALF_ELEMENTS[dtype], halves);
    return halves;
  }

  async downloadCodes(tensor: Tensor): Promise<NdArray<Int8Array>> {
    const codes = { data: new Int8Array(allocateBuffer(sizeOf(tensor.shape))), shape: tensor.shape };
    await this.#convert(tensor, "i8", codes);
    return codes;
  }

  rows(tensor: Tensor, start: number, end: number): Tensor {
    return new CpuTensor(rowsOf(floatsOf(tensor), start, end));
  }

  copy(target: Tensor, source: Tensor): Promise<void> {
    floatsOf(target).data.set(floatsOf(source).data);
    return Promise.resolve();
  }

  async run<Name extends string>(build: (graph: Graph) => Record<Name, Operand>): Promise<Tensors<Name>> {
    const traced = trace(build);
    if (hasCalls(traced)) return await runAroundCalls(this, traced);
    const inputs: Arrays = {};
    for (const [i, tensor] of [...traced.inputs.values()].entries()) inputs[`in${i}`] = tensor as CpuTensor;
    const shapes = outputShapes(traced);
    const results = {} as Record<Name, Tensor>;
    const outputs: Arrays = {};
    for (const [i, [name, node]] of [...traced.outputs].entries()) {
      const tensor = this.#buffers.take(node.shape);
      results[name] = tensor;
      outputs[`out${i}`] = { data: tensor.data, shape: shapes[i] };
    }
    const model = { key: traced.signature, build: () => lower(traced) };
    await this.lanes.whenCoreIsFree(() => this.#execute(model, inputs, outputs));
    return bundle(results);
  }

  async gemm(out: Tensor, a: Tensor, b: Tensor, options: GemmOptions = {}): Promise<void> {
    const { transposeA = false, transposeB = false, alpha = 1, beta = 0 } = options;
    const inputs = arraysOf(beta === 0 ? { a, b } : { a, b, c: out });
    const transposesFirst = transposeA && out.shape[1] >= MIN_COLUMNS_TO_TRANSPOSE_FIRST;
    const model = {
      key: `gemm ${[transposeA, transposeB, alpha, beta, transposesFirst]}`,
      build: () => gemmModel(Object.keys(inputs), { transposeA, transposeB, alpha, beta }, transposesFirst),
    };
    await this.#execute(model, inputs, arraysOf({ out }));
  }

  async addInt8Product(tiles: readonly Tile[], a: Tensor, b: Tensor, outliers: number): Promise<Tensors<"a" | "b">> {
    const outliersA = this.#buffers.take([outliers, a.shape[1]]);
    const outliersB = this.#buffers.take([outliers, b.shape[1]]);
    const model = {
      key: `int8 ${[a.shape[0], outliers, a === b, layoutOf(tiles)]}`,
      build: () => int8ProductModel(tiles, a.shape[0], outliers, a === b),
    };
    await this.#addToTiles(model, tiles, a, b, arraysOf({ outliersA, outliersB }));
    return bundle({ a: outliersA, b: outliersB });
  }

  async addChannelwiseInt8Product(tiles: readonly Tile[], a: Tensor, b: Tensor, coarse = false): Promise<void> {
    const model = {
      key: `channelwise ${[a.shape[0], a === b, coarse, layoutOf(tiles)]}`,
      build: () => channelwiseProductModel(tiles, a.shape[0], a === b, coarse),
    };
    await this.#addToTiles(model, tiles, a, b);
  }

  async int8Weight(weight: Tensor, maxCode: number, hadamardBlock: number): Promise<Int8Weight> {
    const [rows, width] = weight.shape;
    const codes = { data: new Int8Array(allocateBuffer(rows * width)), shape: [width, rows] };
    const scales = this.#buffers.take([rows]);
    const model = {
      key: `int8 weight ${[rows, width, maxCode, hadamardBlock]}`,
      build: () => int8WeightModel(weight.shape, maxCode, hadamardBlock),
    };
    await this.#execute(model, arraysOf({ weight }), { codes, scales: floatsOf(scales) });
    return { codes, scales };
  }

  async probe(
    rows: Tensor,
    count: number,
    directions: Tensor,
    records: Tensor,
  ): Promise<Tensors<"scores" | "winners">> {
    const directionCount = directions.shape[0];
    const result = bundle({ scores: this.zeros([directionCount]), winners: this.zeros([directionCount]) });
    const bestScores = floatsOf(result.scores).data.fill(-1);
    const winners = floatsOf(result.winners).data.fill(-1);
    const recordScores = floatsOf(records).data;
    const rowsPerChunk = Math.ceil(PROBE_SCORES / directionCount);
    await forEachInLanes(this, spans(count, rowsPerChunk), 4 * PROBE_SCORES, async ([start, end], earlier) => {
      const chunkRows = end - start;
      using scoreBuffer = this.#buffers.take([directionCount * rowsPerChunk]);
      using peakBuffer = this.#buffers.take([directionCount]);
      const scores = floatsOf(scoreBuffer).data.subarray(0, directionCount * chunkRows);
      const peaks = floatsOf(peakBuffer).data;
      await this.#execute(
        { key: "probe", build: probeModel },
        { directions: floatsOf(directions), rows: rowsOf(floatsOf(rows), start, end) },
        { scores: { data: scores, shape: [directionCount, chunkRows] }, peaks: peakBuffer },
      );
      await earlier;
      for (let j = 0; j < directionCount; j++) {
        if (!(peaks[j] > bestScores[j])) continue;
        bestScores[j] = peaks[j];
        // Records are rarely beaten, so searching for the winner then costs less than an arg-max for every direction.
        if (peaks[j] > recordScores[j]) winners[j] = start + indexOfMagnitude(scores, j * chunkRows, peaks[j]);
      }
    });
    return result;
  }

  async fitScales(weight: Tensor, { bits, symmetric, squared }: IntegerLevels): Promise<Tensors<"scales" | "zeros">> {
    const [rows, width] = weight.shape;
    const result = bundle({ scales: this.zeros([rows, 1]), zeros: this.zeros([rows, 1]) });
    const arrays = arraysOf({ weight, ...result });
    await this.#wasm.run({ kernel: "fitScales", bits, symmetric, squared, arrays }, rows, width);
    return result;
  }

  async fitLevels(trials: LevelTrials): Promise<Tensors<"scales" | "offsets">> {
    const { weight, importance, levels, refine } = trials;
    const [rows, width] = weight.shape;
    const groups = trials.scales.shape[0];
    const scales = this.#buffers.take([groups, 1]);
    const offsets = this.#buffers.take([groups, 1]);
    const arrays = arraysOf({ weight, importance, trialScales: trials.scales, scales, offsets });
    if (trials.offsets) arrays.trialOffsets = floatsOf(trials.offsets);
    await this.#wasm.run({ kernel: "fitLevels", levels, refine, arrays }, rows, width);
    return bundle({ scales, offsets });
  }

  async roundColumns(run: ColumnRun | LevelRun): Promise<Tensors<"codes" | "errors">> {
    const { targets, weights, feedback, scales } = run;
    const [columns, outputs] = targets.shape;
    const codes = this.#buffers.take(targets.shape);
    const errors = this.#buffers.take(targets.shape);
    const zeros = "levels" in run ? run.offsets : run.zeros;
    const grid = "levels" in run ? { levels: run.levels } : { bits: run.bits };
    const arrays = arraysOf({ targets, weights, feedback, scales, zeros, codes, errors });
    await this.#wasm.run({ kernel: "roundColumns", ...grid, arrays }, outputs, columns);
    return bundle({ codes, errors });
  }

  async fitCodewords({ weight, importance, scales: trials, codewords, evenSigns }: CodewordTrials): Promise<Tensor> {
    const [rows, width] = weight.shape;
    const scales = this.#buffers.take([trials.shape[0], 1]);
    const arrays = arraysOf({ weight, importance, trials, codewords, scales });
    await this.#wasm.run({ kernel: "fitCodewords", evenSigns, arrays }, rows, width);
    return scales;
  }

  async roundCodewords(columns: CodewordColumns): Promise<Tensors<"levels" | "errors">> {
    const { targets, weights, feedback, scales, importance, codewords, evenSigns } = columns;
    const [width, outputs] = targets.shape;
    const levels = this.#buffers.take(targets.shape);
    const errors = this.#buffers.take(targets.shape);
    const arrays = arraysOf({ targets, weights, scales, importance, codewords, levels, errors });
    if (feedback) arrays.feedback = floatsOf(feedback);
    await this.#wasm.run({ kernel: "roundCodewords", evenSigns, arrays }, outputs, width);
    return bundle({ levels, errors });
  }

  [Symbol.asyncDispose](): Promise<void> {
    for (const session of this.#sessions.values()) session[Symbol.dispose]();
    this.#sessions.clear();
    for (const part of [this.#wasm, this.#nativeCalls, this.#buffers, this.#threadClaim]) part[Symbol.dispose]();
    return Promise.resolve();
  }

  /** Runs a model that adds a product of `a` and `b` to each of `tiles` in place. */
  #addToTiles(model: Model, tiles: readonly Tile[], a: Tensor, b: Tensor, others: Arrays = {}): void | Promise<void> {
    const inputs = arraysOf(a === b ? { a } : { a, b });
    const outputs = { ...others };
    for (const [i, { sum }] of tiles.entries()) {
      inputs[`sum${i}`] = floatsOf(sum);
      outputs[`out${i}`] = floatsOf(sum);
    }
    return this.#execute(model, inputs, outputs);
  }

  /** Converts an f32 tensor into `out`. ONNX Runtime does that several times as fast as JavaScript. */
  #convert(tensor: Tensor, element: Element, out: Arrays[string]): void | Promise<void> {
    const build = (): OnnxBuilder => {
      const onnx = new OnnxBuilder();
      onnx.output("out", onnx.op("Cast", [onnx.input("tensor", "f32")], { to: ELEMENT[element] }), element);
      return onnx;
    };
    return this.#execute({ key: `convert to ${element}`, build }, arraysOf({ tensor }), { out });
  }

  /** ONNX Runtime shrinks its arena only at the end of a run, so this runs a trivial model. */
  #shrinkArena(): void {
    const build = (): OnnxBuilder => {
      const onnx = new OnnxBuilder();
      onnx.output("out", onnx.scalar(0), "f32");
      return onnx;
    };
    const out = { data: new Float32Array(1), shape: [] };
    this.#session({ key: "nothing", build }, "one").run({}, { out }, { shrink: true });
  }

  #execute(model: Model, inputs: Arrays, outputs: Arrays): void | Promise<void> {
    const cores = this.lanes.open ? "one" : "all";
    if (!this.#sessions.has(sessionKey(model, cores))) this.#freeSpareMemory();
    const session = this.#session(model, cores);
    return cores === "one" ? session.runAsync(inputs, outputs, this.#nativeCalls) : session.run(inputs, outputs);
  }

  /** Near the budget, frees what is kept for reuse. It has the shapes of earlier work, and would add to the peak. */
  #freeSpareMemory(): void {
    if (this.#memory - Deno.memoryUsage().rss >= MIN_HEADROOM) return;
    this.#buffers[Symbol.dispose]();
    this.#shrinkArena();
    libc()?.malloc_trim(0n);
  }

  #session(model: Model, cores: Cores): Session {
    const key = sessionKey(model, cores);
    const session = this.#sessions.get(key) ?? new Session(model.build(), cores);
    // Inserting the key again keeps the map in order of last use.
    this.#sessions.delete(key);
    this.#sessions.set(key, session);
    // While lanes are open any session may be running, so none is released.
    if (!this.lanes.open) this.#releaseOldSessions();
    return session;
  }

  #releaseOldSessions(): void {
    for (const [key, session] of this.#sessions) {
      if (this.#sessions.size <= MAX_SESSIONS) return;
      session[Symbol.dispose]();
      this.#sessions.delete(key);
    }
  }
}

function sessionKey(model: Model, cores: Cores): string {
  return `${cores} ${model.key}`;
}

function arraysOf(tensors: Record<string, Tensor>): Record<string, NdArray> {
  return Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [name, floatsOf(tensor)]));
}

function layoutOf(tiles: readonly Tile[]): string {
  return `${tiles.map(({ sum, top, left }) => [top, left, sum.shape])}`;
}

/** The position of the first value with this magnitude, counted from `start`. */
function indexOfMagnitude(values: Float32Array, start: number, magnitude: number): number {
  let i = start;
  while (i < values.length && Math.abs(values[i]) !== magnitude) i++;
  return i - start;
}

/** A model of one Gemm node, with the output `out`. */
function gemmModel(
  inputNames: readonly string[],
  options: Required<GemmOptions>,
  transposesFirst: boolean,
): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const inputs = inputNames.map((name) => onnx.input(name, "f32"));
  if (transposesFirst) {
    // ONNX Runtime would merge the plain transpose of a matrix into the product again.
    const transposed = onnx.op("Transpose", [onnx.reshape(inputs[0], [0, 0, 1])], { perm: [1, 0, 2] });
    inputs[0] = onnx.op("Flatten", [transposed]);
  }
  const product = onnx.op("Gemm", inputs, {
    transA: Number(options.transposeA && !transposesFirst),
    transB: Number(options.transposeB),
    alpha: { float: options.alpha },
    beta: { float: options.beta },
  });
  onnx.output("out", product, "f32");
  return onnx;
}

/** A model that gives `scores` = directions · rowsᵀ, and as `peaks` the largest magnitude for each direction. */
function probeModel(): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const scores = onnx.op("Gemm", [onnx.input("directions", "f32"), onnx.input("rows", "f32")], { transB: 1 });
  const high = onnx.op("ReduceMax", [scores, onnx.integers([1])], { keepdims: 0 });
  const low = onnx.op("ReduceMin", [scores, onnx.integers([1])], { keepdims: 0 });
  onnx.output("scores", scores, "f32");
  onnx.output("peaks", onnx.op("Max", [high, onnx.op("Neg", [low])]), "f32");
  return onnx;
}
