import { type HalfArray, type NdArray, sizeOf } from "../../base/array.ts";
import {
  type Backend,
  type Capabilities,
  type ColumnRun,
  DeviceFull,
  type GemmOptions,
  type IntegerLevels,
  type LevelRun,
  type LevelTrials,
  type ProbeBounds,
  type Tile,
  type Traffic,
} from "../backend.ts";
import { hasCalls, runAroundCalls } from "../calls.ts";
import type { CodewordColumns, CodewordTrials } from "../codebook.ts";
import type { Graph, Operand } from "../graph.ts";
import type { Contest, SignedHadamard, Slots } from "../slots.ts";
import { bundle, ELEMENT_BYTES, type Tensor, type Tensors } from "../tensor.ts";
import { type Trace, trace } from "../trace.ts";
import { Turns } from "../turns.ts";
import { findAdapter, limitsOf, openDevice } from "./adapter.ts";
import { cholesky, choleskyFits } from "./cholesky.ts";
import { narrow, type NarrowType, widen } from "./conversions.ts";
import { fitCodewords, roundCodewords } from "./codebook.ts";
import { execute } from "./execute.ts";
import { gemm, matricesOf, sizesOf } from "./gemm.ts";
import { withGrantedBufferSize } from "./largest_buffer.ts";
import { Launcher, type LauncherSetup, type Limits } from "./launcher.ts";
import { fitLevels } from "./levels.ts";
import { partOf, type Storage } from "./memory.ts";
import { type Clock, DEFAULT_SUBMISSION_WORK, Pacer, submissionWorkFor } from "./pace.ts";
import { type Plan, planOf } from "./plan.ts";
import { probe } from "./probe.ts";
import { type Counters, newCounters } from "./queue.ts";
import { measureRows, rowMeasuresFit } from "./row_measures.ts";
import { updateSlots } from "./slots.ts";
import { tilingsOf, tune, type Tuning } from "./tuning.ts";
import { cacheFolder } from "./tuning_cache.ts";
import { fitScales, roundColumns } from "./weights.ts";

export type { Tuning };

/** How a back end uses its device. */
export interface WebGpuSettings {
  /** Fixes the limit on multiply-adds in a submission. That turns all timing off, so the counters are reproducible. */
  readonly submissionWork?: number;
  /**
   * The limit on the bytes of all buffers. An allocation beyond it frees idle ones, and then fails with `DeviceFull`.
   */
  readonly memoryBytes?: number;
  /** The clock for timings. By default `createWebGpuBackend` uses the real time, and the constructor times nothing. */
  readonly clock?: Clock;
}

/** The settings, and what `createWebGpuBackend` provides besides a device. */
export interface WebGpuSetup extends WebGpuSettings {
  /**
   * Opens another device like the first. Without it, `reopen` frees the first device's buffers and keeps the device.
   */
  readonly openDevice?: () => Promise<GPUDevice>;
  /** The tilings to use, and the rate that sizes the first submissions. */
  readonly tuning?: Tuning;
  /** Whether products that may mix rows use Strassen's method. By default they do. */
  readonly usesStrassen?: boolean;
}

/** Which adapter to accept, and how much of it to use. */
export interface WebGpuOptions extends WebGpuSettings {
  /** Lowers the adapter's limits. */
  readonly limits?: Partial<Limits>;
  /** Refuses an adapter that runs on the CPU, such as llvmpipe. */
  readonly hardwareOnly?: boolean;
  /** Whether to use the adapter's fastest tilings, timing them if they are not known. By default only on hardware. */
  readonly tune?: boolean;
  /** The folder in which tunings are cached. The default is `thinquant/` in the user's cache folder. */
  readonly cacheFolder?: string;
}

/** The WebGPU back end, or undefined on a machine without a suitable adapter. */
export async function createWebGpuBackend(options: WebGpuOptions = {}): Promise<WebGpuBackend | undefined> {
  const adapter = await findAdapter();
  if (!adapter || (options.hardwareOnly && adapter.info.isFallbackAdapter)) return undefined;
  const statedLimits = limitsOf(adapter, options.limits);
  const { description, isFallbackAdapter } = adapter.info;
  const open = (): Promise<GPUDevice> => openDevice(statedLimits, description);
  using opened = new DisposableStack();
  const device = opened.adopt(await open(), (device) => device.destroy());
  const limits = await withGrantedBufferSize(device, statedLimits);
  const { clock = (): number => performance.now(), memoryBytes = Infinity } = options;
  const shouldTune = options.submissionWork === undefined && (options.tune ?? !isFallbackAdapter);
  const tuning = shouldTune
    ? await tune(
      adapter,
      { limits, clock, memoryBytes, features: device.features },
      open,
      options.cacheFolder ?? cacheFolder(),
    )
    : undefined;
  // If tuning has failed, Strassen's method has not won.
  const usesStrassen = !shouldTune || tuning?.strassen?.used === true;
  opened.move();
  return new WebGpuBackend(device, limits, description, { ...options, clock, tuning, usesStrassen, openDevice: open });
}

/**
 * After an allocation has failed, idle buffers are freed as soon as all buffers take this fraction of what they took.
 */
const SAFE_MEMORY_FRACTION = 0.9;

/** Runs everything as WGSL kernels. Calls return once recorded; only `download` and `synchronize` wait for the GPU. */
export class WebGpuBackend implements Backend {
  readonly name = "webgpu";
  readonly capabilities: Capabilities = { separateMemory: true, slowReadBacks: true, fastInt8: false };
  readonly turns: Turns = new Turns();
  readonly #tuning?: Tuning;
  readonly #usesStrassen: boolean;
  readonly #limits: Limits;
  readonly #openDevice?: () => Promise<GPUDevice>;
  #setup: LauncherSetup;
  #device: GPUDevice;
  #gpu: Launcher;
  #storages = new WeakMap<Tensor, Storage>();

  /** The back end owns `device`. `description` names the adapter. */
  constructor(device: GPUDevice, limits: Limits, readonly description: string, setup: WebGpuSetup = {}) {
    const { tuning, memoryBytes = Infinity } = setup;
    const initialWork = tuning ? submissionWorkFor(tuning.product.rate) : DEFAULT_SUBMISSION_WORK;
    const { submissionWork = initialWork } = setup;
    for (const [name, value] of Object.entries({ submissionWork, memoryBytes })) {
      if (!(value > 0)) throw new RangeError(`${name} must be positive, not ${value}`);
    }
    this.#tuning = tuning;
    this.#usesStrassen = setup.usesStrassen ?? true;
    this.#limits = limits;
    this.#openDevice = setup.openDevice;
    const clock = setup.submissionWork === undefined ? setup.clock : undefined;
    this.#setup = {
      pacer: new Pacer(submissionWork, clock),
      memoryLimits: { hard: memoryBytes, soft: memoryBytes },
      counters: newCounters(),
      tilings: tilingsOf(tuning, device.features),
    };
    this.#device = device;
    this.#gpu = new Launcher(device, limits, this.#setup);
  }

  /** The device in use, which `reopen` replaces. */
  get device(): GPUDevice {
    return this.#device;
  }

  /** The tilings in use and their measured rates, or undefined if the adapter was not tuned. */
  get tuning(): Tuning | undefined {
    return this.#tuning;
  }

  /** Names the variants that tuning has just dropped. A later run takes the tuning from the cache, and says nothing. */
  get warnings(): string[] {
    const dropped = this.#tuning?.cached ? [] : this.#tuning?.dropped ?? [];
    return dropped.map((fault) => `${fault} on this GPU, so it is not used. Results are not affected.`);
  }

  /** A snapshot of the totals so far. */
  get counters(): Counters {
    return { ...this.#gpu.queue.counters };
  }

  /** The current limit on multiply-adds in a submission. */
  get submissionWork(): number {
    return this.#setup.pacer.maxWork;
  }

  get traffic(): Traffic {
    const { readbacks, bytesUploaded, bytesDownloaded } = this.#gpu.queue.counters;
    return { readBacks: readbacks, uploadedBytes: bytesUploaded, downloadedBytes: bytesDownloaded };
  }

  upload({ data, shape }: NdArray<Float32Array | Int8Array>): Tensor {
    if (data.length !== sizeOf(shape)) throw new RangeError(`Cannot upload ${data.length} numbers as [${shape}]`);
    return this.#tensor(this.#uploadBytes(data), shape, data instanceof Int8Array ? "i8" : "f32");
  }

  zeros(shape: readonly number[], dtype: Tensor["dtype"] = "f32"): Tensor {
    this.#gpu.queue.faults.throwIfFailed();
    const storage = this.#gpu.memory.allocate(ELEMENT_BYTES[dtype] * sizeOf(shape));
    this.#gpu.memory.clear(storage);
    return this.#tensor(storage, shape, dtype);
  }

  emptyStack({ shape, dtype }: Tensor, count: number): Tensor {
    return this.zeros(shape.with(0, count * shape[0]), dtype);
  }

  async download(tensor: Tensor): Promise<NdArray> {
    const bytes = await this.#read(this.#storageOf(tensor));
    return { data: new Float32Array(bytes), shape: tensor.shape };
  }

  view(tensor: Tensor): Promise<NdArray> {
    return this.download(tensor);
  }

  writeHalves(target: Tensor, { dtype, data }: HalfArray): Promise<void> {
    return this.#record(() => {
      if (data.length !== sizeOf(target.shape)) {
        throw new RangeError(`Cannot write ${data.length} numbers to [${target.shape}]`);
      }
      using packed = this.#uploadBytes(data);
      widen(this.#gpu, dtype, { out: this.#storageOf(target), packed }, data.length);
    });
  }

  async downloadHalves(tensor: Tensor, dtype: HalfArray["dtype"]): Promise<HalfArray> {
    const { shape } = tensor;
    return { dtype, data: new Uint16Array(await this.#downloadAs(dtype, tensor), 0, sizeOf(shape)), shape };
  }

  uploadCodes({ data, shape }: NdArray<Int8Array>, valueOfCode: Float32Array): Promise<Tensor> {
    return this.#record(() => {
      using packed = this.#uploadBytes(data);
      using table = this.#uploadBytes(valueOfCode);
      const values = this.#uninitialized(shape);
      widen(this.#gpu, "I8", { out: this.#storageOf(values), packed, table }, data.length);
      return values;
    });
  }

  async downloadCodes(tensor: Tensor): Promise<NdArray<Int8Array>> {
    const { shape } = tensor;
    return { data: new Int8Array(await this.#downloadAs("I8", tensor), 0, sizeOf(shape)), shape };
  }

  async toInt8(tensor: Tensor): Promise<Tensor> {
    return this.#tensor(await this.#narrowed("I8", tensor), tensor.shape, "i8");
  }

  rows(tensor: Tensor, start: number, end: number): Tensor {
    const rowShape = tensor.shape.slice(1);
    const rowBytes = ELEMENT_BYTES[tensor.dtype] * sizeOf(rowShape);
    const part = partOf(this.#storageOf(tensor), start * rowBytes, (end - start) * rowBytes);
    return this.#tensor(part, [end - start, ...rowShape], tensor.dtype);
  }

  copy(target: Tensor, source: Tensor): Promise<void> {
    return this.#record(() => this.#gpu.memory.copy(this.#storageOf(target), this.#storageOf(source)));
  }

  async run<Name extends string>(build: (graph: Graph) => Record<Name, Operand>): Promise<Tensors<Name>> {
    const traced = trace(build);
    if (hasCalls(traced)) return await runAroundCalls(this, traced);
    return await this.#record(() => {
      const inputs = new Map([...traced.inputs].map(([node, tensor]) => [node, this.#storageOf(tensor)]));
      const storages = execute(this.#gpu, this.plan(traced), inputs);
      const tensors = [...traced.outputs].map(([name, { shape }]) => [name, this.#tensor(storages.get(name)!, shape)]);
      return bundle<Name>(Object.fromEntries(tensors));
    });
  }

  gemm(out: Tensor, a: Tensor, b: Tensor, { transposeA, transposeB, alpha, beta }: GemmOptions = {}): Promise<void> {
    return this.#record(() => {
      // Tracing the product checks the factors' shapes, and gives the shape of the result.
      const traced = trace((graph) => ({ product: graph.matmul(a, b, { transposeA, transposeB }) }));
      const { shape } = traced.outputs.get("product")!;
      if (`${shape}` !== `${out.shape}`) throw new RangeError(`Cannot put a product [${shape}] into [${out.shape}]`);
      gemm(this.#gpu, {
        sizes: sizesOf(shape, a.shape, transposeA),
        out: matricesOf(this.#storageOf(out), shape),
        a: matricesOf(this.#storageOf(a), a.shape, transposeA),
        b: matricesOf(this.#storageOf(b), b.shape, transposeB),
        alpha,
        beta,
      });
    });
  }

  addUpperGram(tiles: readonly Tile[], x: Tensor): Promise<void> {
    const [tokens, width] = x.shape;
    return this.#record(() => {
      const storage = this.#storageOf(x);
      for (const { sum, top, left } of tiles) {
        gemm(this.#gpu, {
          sizes: [1, ...sum.shape, tokens],
          out: matricesOf(this.#storageOf(sum), sum.shape),
          a: { storage, offset: top, strides: [0, 1, width] },
          b: { storage, offset: left, strides: [0, width, 1] },
          beta: 1,
          diagonal: left - top,
        });
      }
    });
  }

  cholesky(matrix: Tensor, minPivot: number): Promise<Tensors<"lower" | "inverse" | "diagonal"> | undefined> {
    const [size] = matrix.shape;
    return this.#record(() => {
      if (!choleskyFits(this.#gpu, size)) return undefined;
      const results = {
        lower: this.#uninitialized(matrix.shape),
        inverse: this.#uninitialized(matrix.shape),
        diagonal: this.#uninitialized([size, 1]),
      };
      cholesky(this.#gpu, this.#storagesOf({ matrix, ...results }), size, minPivot);
      return bundle(results);
    });
  }

  probe(
    rows: Tensor,
    count: number,
    directions: Tensor,
    records: Tensor,
    bounds?: ProbeBounds,
  ): Promise<Tensors<"scores" | "winners">> {
    const [m, width] = directions.shape;
    return this.#record(() => {
      if (bounds && (sizeOf(bounds.lengths.shape) < count || sizeOf(bounds.reaches.shape) !== m)) {
        const shapes = `[${bounds.lengths.shape}] and [${bounds.reaches.shape}]`;
        throw new RangeError(`Cannot bound ${count} rows and ${m} directions by ${shapes}`);
      }
      const results = { scores: this.#uninitialized([m]), winners: this.#uninitialized([m]) };
      const arrays = this.#storagesOf({ rows, directions, records, ...results });
      const boundArrays = bounds ? this.#storagesOf({ lengths: bounds.lengths, reaches: bounds.reaches }) : undefined;
      probe(this.#gpu, { ...arrays, bounds: boundArrays }, [m, count, width]);
      return bundle(results);
    });
  }

  updateSlots(slots: Slots, { batch, rows, probed, rankings, listSize }: Contest): Promise<void> {
    const { scores, origins, vectors } = slots;
    const [count, width] = rows.shape;
    return this.#record(() => {
      const winners = { probed: probed.scores, winners: probed.winners };
      const arrays = this.#storagesOf({ scores, origins, vectors, rows, rankings, ...winners });
      const slotSizes = { slots: scores.shape[0], directions: probed.scores.shape[0], lists: rankings.shape[0] };
      const sizes = { batch, count, width, listSize, ...slotSizes };
      updateSlots(this.#gpu, arrays, sizes);
    });
  }

  measureRows(rows: Tensor, rotation?: SignedHadamard): Promise<Tensor | undefined> {
    const [count, width] = rows.shape;
    return this.#record(() => {
      const arrays = rotation && { ...this.#storagesOf({ ...rotation }), coreOrder: rotation.core.shape[0] };
      const workgroupBytes = this.#device.limits.maxComputeWorkgroupStorageSize!;
      if (!rowMeasuresFit(this.#gpu, workgroupBytes, width, arrays?.coreOrder)) return undefined;
      const measures = this.#uninitialized([3, count]);
      measureRows(this.#gpu, this.#storageOf(measures), this.#storageOf(rows), rows.shape, arrays);
      return measures;
    });
  }

  fitScales(weight: Tensor, grid: IntegerLevels): Promise<Tensors<"scales" | "zeros">> {
    return this.#record(() => {
      const shape = [weight.shape[0], 1];
      const results = { scales: this.#uninitialized(shape), zeros: this.#uninitialized(shape) };
      fitScales(this.#gpu, this.#storagesOf({ weight, ...results }), weight.shape, grid);
      return bundle(results);
    });
  }

  fitLevels(trials: LevelTrials): Promise<Tensors<"scales" | "offsets">> {
    const { weight, importance, scales, offsets, levels, refine } = trials;
    return this.#record(() => {
      const shape = [scales.shape[0], 1];
      const results = { scales: this.#uninitialized(shape), offsets: this.#uninitialized(shape) };
      const arrays = this.#storagesOf({ weight, importance, trialScales: scales, ...results });
      const trialOffsets = offsets ? this.#storageOf(offsets) : undefined;
      fitLevels(this.#gpu, { ...arrays, trialOffsets }, weight.shape, scales.shape, { levels, refine });
      return bundle(results);
    });
  }

  roundColumns(run: ColumnRun | LevelRun): Promise<Tensors<"codes" | "errors">> {
    const { targets, weights, feedback, scales } = run;
    const zeros = "levels" in run ? run.offsets : run.zeros;
    const grid = "levels" in run ? { levels: run.levels } : { bits: run.bits };
    return this.#record(() => {
      const codes = this.#tensor(this.#gpu.memory.clone(this.#storageOf(targets)), targets.shape);
      const results = { codes, errors: this.#uninitialized(targets.shape) };
      const arrays = this.#storagesOf({ weights, feedback, scales, zeros, ...results });
      roundColumns(this.#gpu, arrays, targets.shape, grid, { sharedScales: scales.shape[0] === 1 });
      return bundle(results);
    });
  }

  fitCodewords({ weight, importance, scales: trials, codewords, evenSigns }: CodewordTrials): Promise<Tensor> {
    return this.#record(() => {
      const [groups] = trials.shape;
      const scales = this.#uninitialized([groups, 1]);
      const arrays = this.#storagesOf({ weight, importance, trials, codewords, scales });
      fitCodewords(this.#gpu, arrays, weight.shape, groups, { shape: codewords.shape, evenSigns });
      return scales;
    });
  }

  roundCodewords(columns: CodewordColumns): Promise<Tensors<"levels" | "errors">> {
    const { targets, weights, feedback, scales, importance, codewords, evenSigns } = columns;
    return this.#record(() => {
      const levels = this.#tensor(this.#gpu.memory.clone(this.#storageOf(targets)), targets.shape);
      const results = { levels, errors: this.#uninitialized(targets.shape) };
      const arrays = {
        ...this.#storagesOf({ weights, scales, importance, codewords, ...results }),
        feedback: feedback && this.#storageOf(feedback),
      };
      roundCodewords(this.#gpu, arrays, targets.shape, { shape: codewords.shape, evenSigns });
      return bundle(results);
    });
  }

  /** Waits until the GPU has finished every call made so far. */
  synchronize(): Promise<void> {
    return this.#gpu.queue.drain();
  }

  async reopen(): Promise<void> {
    const { queue, memory } = this.#gpu;
    this.#storages = new WeakMap();
    await queue.close();
    // A failure is reported too late to retry that allocation, so from here on idle buffers are freed before that
    // point.
    const { failure } = queue.faults;
    if (failure instanceof DeviceFull && !memory.hitHardLimit) {
      const { hard, soft } = this.#setup.memoryLimits;
      const memoryLimits = { hard, soft: Math.min(soft, SAFE_MEMORY_FRACTION * failure.heldBytes) };
      this.#setup = { ...this.#setup, memoryLimits };
    }
    if (this.#openDevice) {
      this.#device.destroy();
      this.#device = await this.#openDevice();
    }
    this.#gpu = new Launcher(this.#device, this.#limits, this.#setup);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#gpu.queue.close();
    this.#device.destroy();
  }

  /** Chooses the kernels of a graph that is about to run. */
  protected plan<Name extends string>(traced: Trace<Name>): Plan<Name> {
    return planOf(traced, this.#usesStrassen);
  }

  /** Whether the device holds arrays that an earlier call has computed from a tensor, for reuse. */
  protected keepsDerivedArrays(tensor: Tensor): boolean {
    return Boolean(this.#storageOf(tensor).derived?.size);
  }

  /** Records the commands of one call. Throws any error that the device has reported before or meanwhile. */
  async #record<Result>(addCommands: () => Result): Promise<Result> {
    this.#gpu.queue.faults.throwIfFailed();
    const result = addCommands();
    await this.#gpu.queue.check();
    return result;
  }

  #uploadBytes({ buffer, byteOffset, byteLength }: ArrayBufferView): Storage {
    this.#gpu.queue.faults.throwIfFailed();
    return this.#gpu.memory.upload(new Uint8Array(buffer, byteOffset, byteLength));
  }

  #read(storage: Storage): Promise<ArrayBuffer> {
    return this.turns.read(storage, (storages) => this.#gpu.memory.downloadAll(storages));
  }

  #narrowed(type: NarrowType, tensor: Tensor): Promise<Storage> {
    return this.#record(() => narrow(this.#gpu, type, this.#storageOf(tensor), sizeOf(tensor.shape)));
  }

  /** The bytes of a tensor in a narrower type, padded to whole words. */
  async #downloadAs(type: NarrowType, tensor: Tensor): Promise<ArrayBuffer> {
    using packed = await this.#narrowed(type, tensor);
    return await this.#read(packed);
  }

  #uninitialized(shape: readonly number[]): Tensor {
    return this.#tensor(this.#gpu.floats(sizeOf(shape)), shape);
  }

  #tensor(storage: Storage, shape: readonly number[], dtype: Tensor["dtype"] = "f32"): Tensor {
    const tensor: Tensor = {
      shape,
      dtype,
      [Symbol.dispose]: () => {
        this.#storages.delete(tensor);
        storage[Symbol.dispose]();
      },
    };
    this.#storages.set(tensor, storage);
    return tensor;
  }

  #storageOf(tensor: Tensor): Storage {
    const storage = this.#storages.get(tensor);
    if (!storage) throw new RangeError(`The tensor [${tensor.shape}] is disposed, or belongs to another back end`);
    return storage;
  }

  #storagesOf<Name extends string>(tensors: Record<Name, Tensor>): Record<Name, Storage> {
    const entries = Object.entries<Tensor>(tensors).map(([name, tensor]) => [name, this.#storageOf(tensor)]);
    return Object.fromEntries(entries);
  }
}
