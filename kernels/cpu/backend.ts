import { type NdArray, rowsOf, sizeOf, spans } from "../../base/array.ts";
import type {
  Backend,
  Capabilities,
  ColumnRun,
  GemmOptions,
  IntegerLevels,
  LevelRun,
  LevelTrials,
  Tile,
} from "../backend.ts";
import { hasCalls, runAroundCalls } from "../calls.ts";
import type { Graph, Operand } from "../graph.ts";
import { Lanes, sideBySide } from "../lanes.ts";
import { bundle, type Tensor, type Tensors } from "../tensor.ts";
import { trace } from "../trace.ts";
import { lower, outputShapes } from "./lower.ts";
import { NativeCalls } from "./native_calls.ts";
import { OnnxBuilder } from "./onnx_builder.ts";
import type { Cores } from "./onnx_runtime.ts";
import { int8ProductModel } from "./int8_product.ts";
import { type Arrays, Session } from "./session.ts";
import { BufferPool, CpuTensor, floatsOf } from "./tensor.ts";
import { claimThreads } from "./threads.ts";
import { WasmPool } from "./wasm_pool.ts";

/** Compiled graphs beyond this many are released, the least recently used first. */
const MOST_SESSIONS = 256;
/** Scores that the probe holds at a time: few enough to be reduced while they are still in the cache. */
const PROBE_SCORES = 2 ** 19;

/** Sums of this many numbers, such as Hessians, set a run's peak. ONNX Runtime's arena is idle then, and makes room. */
const LARGE_ZEROS = 2 ** 22;

/** An ONNX model that is built only if none was compiled under its key. */
interface Model {
  readonly key: string;
  build(): OnnxBuilder;
}

/** What the back end may use. No result depends on it. */
export interface CpuLimits {
  readonly threads: number;
  /** The budget of the whole process in bytes, of which lanes and workers take a share. */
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
  readonly #calls: NativeCalls;
  readonly #claim: Disposable;

  constructor({ threads, memory }: CpuLimits) {
    this.#claim = claimThreads(threads);
    this.lanes = new Lanes(threads, memory);
    this.#wasm = new WasmPool(threads, memory);
    // The extra one lets a short call pass the long ones.
    this.#calls = new NativeCalls(threads + 1);
  }

  upload(array: NdArray<Float32Array | Int8Array>): Tensor {
    return new CpuTensor(array);
  }

  zeros(shape: readonly number[]): Tensor {
    if (sizeOf(shape) >= LARGE_ZEROS) this.#shrinkArena();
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

  rows(tensor: Tensor, start: number, end: number): Tensor {
    return new CpuTensor(rowsOf(floatsOf(tensor), start, end));
  }

  copy(target: Tensor, source: Tensor): Promise<void> {
    return Promise.resolve(floatsOf(target).data.set(floatsOf(source).data));
  }

  async run<Name extends string>(build: (graph: Graph) => Record<Name, Operand>): Promise<Tensors<Name>> {
    const traced = trace(build);
    if (hasCalls(traced)) return await runAroundCalls(this, traced);
    const inputs = [...traced.inputs.values()] as CpuTensor[];
    const results = [...traced.outputs].map(([name, { shape }]) => [name, this.#buffers.take(shape)] as const);
    const shapes = outputShapes(traced);
    await this.lanes.whenCoreIsFree(() =>
      this.#execute(
        { key: traced.signature, build: () => lower(traced) },
        Object.fromEntries(inputs.map((tensor, i) => [`in${i}`, tensor])),
        Object.fromEntries(results.map(([, { data }], i) => [`out${i}`, { data, shape: shapes[i] }])),
      )
    );
    return bundle(Object.fromEntries<Tensor>(results) as Record<Name, Tensor>);
  }

  async gemm(out: Tensor, a: Tensor, b: Tensor, options: GemmOptions = {}): Promise<void> {
    const { transposeA = false, transposeB = false, alpha = 1, beta = 0 } = options;
    const inputs = { a: floatsOf(a), b: floatsOf(b), ...(beta !== 0 && { c: floatsOf(out) }) };
    const build = (): OnnxBuilder => {
      const onnx = new OnnxBuilder();
      const product = onnx.op("Gemm", Object.keys(inputs).map((name) => onnx.input(name, "f32")), {
        transA: Number(transposeA),
        transB: Number(transposeB),
        alpha: { float: alpha },
        beta: { float: beta },
      });
      onnx.output("out", product, "f32");
      return onnx;
    };
    await this.#execute({ key: `gemm ${[transposeA, transposeB, alpha, beta]}`, build }, inputs, {
      out: floatsOf(out),
    });
  }

  async addInt8Product(tiles: readonly Tile[], a: Tensor, b: Tensor, spared: number): Promise<Tensors<"a" | "b">> {
    const rest = bundle({ a: this.#buffers.take([spared, a.shape[1]]), b: this.#buffers.take([spared, b.shape[1]]) });
    const sums = (name: string): Arrays => Object.fromEntries(tiles.map(({ sum }, i) => [name + i, floatsOf(sum)]));
    const layout = [a.shape[0], spared, a === b, ...tiles.map(({ sum, top, left }) => [top, left, sum.shape])];
    await this.#execute(
      { key: `int8 ${layout}`, build: () => int8ProductModel(tiles, a.shape[0], spared, a === b) },
      { ...arraysOf(a === b ? { a } : { a, b }), ...sums("sum") },
      { ...sums("out"), ...arraysOf({ sparedA: rest.a, sparedB: rest.b }) },
    );
    return rest;
  }

  async probe(
    rows: Tensor,
    count: number,
    directions: Tensor,
    records: Tensor,
  ): Promise<Tensors<"scores" | "winners">> {
    const total = directions.shape[0];
    const result = bundle({ scores: this.zeros([total]), winners: this.zeros([total]) });
    const [best, winners, bar] = [result.scores, result.winners, records].map((tensor) => floatsOf(tensor).data);
    const step = Math.ceil(PROBE_SCORES / total);
    best.fill(-1);
    winners.fill(-1);
    await sideBySide(this, spans(count, step), 4 * PROBE_SCORES, async ([start, end], earlier) => {
      const length = end - start;
      using scratch = this.#buffers.take([total * step]);
      using peaks = this.#buffers.take([total]);
      const [all, peak] = [floatsOf(scratch).data, floatsOf(peaks).data];
      await this.#execute(
        { key: "probe", build: probeModel },
        { directions: floatsOf(directions), rows: rowsOf(floatsOf(rows), start, end) },
        { scores: { data: all.subarray(0, total * length), shape: [total, length] }, peaks },
      );
      await earlier;
      for (let j = 0; j < total; j++) {
        if (!(peak[j] > best[j])) continue;
        best[j] = peak[j];
        // Records rarely fall, so a search for the winner costs less than an arg-max of every row.
        if (peak[j] > bar[j]) winners[j] = start + indexOfMagnitude(all, j * length, peak[j]);
      }
    });
    return result;
  }

  async fitScales(weight: Tensor, { bits, symmetric, squared }: IntegerLevels): Promise<Tensors<"scales" | "zeros">> {
    const [rows, width] = weight.shape;
    const result = bundle({ scales: this.zeros([rows, 1]), zeros: this.zeros([rows, 1]) });
    const job = { bits, symmetric, squared, arrays: arraysOf({ weight, ...result }) };
    await this.#wasm.run({ kernel: "fitScales", ...job }, rows, width);
    return result;
  }

  async fitLevels(
    { weight, importance, scales, offsets, ...how }: LevelTrials,
  ): Promise<Tensors<"scales" | "offsets">> {
    const shape = [scales.shape[0], 1];
    const result = bundle<"scales" | "offsets">({
      scales: this.#buffers.take(shape),
      offsets: this.#buffers.take(shape),
    });
    const arrays = arraysOf({
      weight,
      importance,
      triedScales: scales,
      ...(offsets && { triedOffsets: offsets }),
      ...result,
    });
    await this.#wasm.run({ kernel: "fitLevels", ...how, arrays }, weight.shape[0], weight.shape[1]);
    return result;
  }

  async roundColumns(run: ColumnRun | LevelRun): Promise<Tensors<"codes" | "errors">> {
    const { targets, targets: { shape }, weights, feedback, scales } = run;
    const result = bundle<"codes" | "errors">({ codes: this.#buffers.take(shape), errors: this.#buffers.take(shape) });
    const [zeros, grid] = "levels" in run ? [run.offsets, { levels: run.levels }] : [run.zeros, { bits: run.bits }];
    const arrays = arraysOf({ targets, weights, feedback, scales, zeros, ...result });
    await this.#wasm.run({ kernel: "roundColumns", ...grid, arrays }, shape[1], shape[0]);
    return result;
  }

  [Symbol.asyncDispose](): Promise<void> {
    for (const session of this.#sessions.values()) session[Symbol.dispose]();
    this.#sessions.clear();
    for (const part of [this.#wasm, this.#calls, this.#buffers, this.#claim]) part[Symbol.dispose]();
    return Promise.resolve();
  }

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
    return this.lanes.open
      ? this.#session(model, "one").runAside(inputs, outputs, this.#calls)
      : this.#session(model, "all").run(inputs, outputs);
  }

  #session(model: Model, cores: Cores): Session {
    const key = `${cores} ${model.key}`;
    const session = this.#sessions.get(key) ?? new Session(model.build(), cores);
    this.#sessions.delete(key);
    this.#sessions.set(key, session);
    // In open lanes, any session may be running.
    while (this.#sessions.size > MOST_SESSIONS && !this.lanes.open) {
      const [[oldest, unused]] = this.#sessions;
      unused[Symbol.dispose]();
      this.#sessions.delete(oldest);
    }
    return session;
  }
}

function arraysOf(tensors: Record<string, Tensor>): Record<string, NdArray> {
  return Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [name, floatsOf(tensor)]));
}

function indexOfMagnitude(values: Float32Array, start: number, magnitude: number): number {
  let i = start;
  while (i < values.length && Math.abs(values[i]) !== magnitude) i++;
  return i - start;
}

function probeModel(): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const scores = onnx.op("Gemm", [onnx.input("directions", "f32"), onnx.input("rows", "f32")], { transB: 1 });
  const [high, low] = ["ReduceMax", "ReduceMin"].map((type) =>
    onnx.op(type, [scores, onnx.integers([1])], { keepdims: 0 })
  );
  onnx.output("scores", scores, "f32");
  onnx.output("peaks", onnx.op("Max", [high, onnx.op("Neg", [low])]), "f32");
  return onnx;
}
