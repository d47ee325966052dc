import { type NdArray, range, sizeOf, sumOf } from "../base/array.ts";
import { SafetensorsFile, SafetensorsWriter } from "../formats/safetensors.ts";
import type { Backend } from "../kernels/backend.ts";
import { forEachInLanes, type LaneTask } from "../kernels/lanes.ts";
import type { BorrowedTensor, Tensor } from "../kernels/tensor.ts";
import { adopt, evaluate, splitRows } from "../kernels/transfer.ts";
import type { Block } from "../models/block.ts";
import type { Decoder, Model } from "../models/decoder.ts";
import { embedWindows } from "../models/embedding.ts";
import { type LendWindow, routeAhead, type RoutedWindows } from "../models/route_windows.ts";
import { blockWeights, concurrentPassBytes, passBytes } from "../models/sizes.ts";
import { WeightsAhead } from "../models/weights_ahead.ts";
import { Spool, type SpoolCapacity } from "../workflow/spool.ts";
import type { Workspace } from "../workflow/store.ts";
import type { FileWriter } from "../workflow/workspace.ts";

const SNAPSHOT_FILE = "streams.safetensors";

/** The name of a stage's only stream or, if it has two, of the quantized model's. */
export const QUANTIZED = "stream";
/** The name of the dense model's stream, in a stage that runs it beside the quantized model. */
export const DENSE = "dense";

/** A GPU gains little from a pass over more tokens than this. */
const MAX_JOINED_TOKENS = 32_768;

/** The work at one block, with the block's weights. Disposing it frees those. */
export interface BlockVisit extends Disposable {
  /** Takes a window through the block, together with those after it if there are several `windowsPerPass`. */
  readonly pass: LaneTask<number>;
  /** Only a back end without lanes may take more than one. The last pass gets those that are left. */
  readonly windowsPerPass?: number;
  /** Runs after the last window's pass. The `earlier` of the next block's passes waits for it. */
  close?(): Promise<void>;
}

/** The residual streams of a text's windows on their way through a model, kept in memory or on disk. */
export class Streams extends Spool {
  /** The windows' indices. */
  readonly windows: readonly number[];
  /** The next block's weights, in the room that the streams leave on a GPU. `through` loads them between its passes. */
  readonly weightsAhead: WeightsAhead;
  readonly #backend: Backend;
  /** The tensors that `putJoined` has split, by their first views. */
  readonly #joined = new WeakMap<Tensor, { whole: Tensor; views: Tensor[] }>();
  /** The bytes that a pass takes beyond those of a pass over one window. */
  #joiningBytes = 0;
  readonly #names: readonly string[];
  readonly #hasAllStreams: (window: number) => boolean;
  readonly #decoder: Decoder;
  /** `[windows, length, width]`. The width changes where a block passes on more than the residual stream. */
  #shape: readonly number[];

  private constructor(
    backend: Backend,
    folder: string,
    names: readonly string[],
    [windows, length]: readonly number[],
    decoder: Decoder,
    room: SpoolCapacity,
    hasAllStreams: (window: number) => boolean,
  ) {
    super(backend, folder, room);
    this.#backend = backend;
    this.#names = names;
    this.#hasAllStreams = hasAllStreams;
    this.#shape = [windows, length, decoder.hidden];
    this.#decoder = decoder;
    this.windows = range(windows);
    const spareBytes = (): number =>
      backend.capabilities.separateMemory ? this.spareDeviceBytes - this.#joiningBytes : 0;
    this.weightsAhead = new WeightsAhead(spareBytes);
  }

  /**
   * Opens a stream of each name for `tokens` `[windows, length]`. They start from the stage's last checkpoint if it has
   * one, and otherwise from the embeddings. A window for which `hasAllStreams` is false has only the first stream.
   */
  static async open(
    backend: Backend,
    model: Model,
    tokens: NdArray<Int32Array>,
    work: Pick<Workspace, "scratch" | "resumed">,
    room: SpoolCapacity,
    names: readonly string[] = [QUANTIZED],
    hasAllStreams: (window: number) => boolean = () => true,
  ): Promise<Streams> {
    using opened = new DisposableStack();
    const streams = opened.use(
      new Streams(backend, work.scratch, names, tokens.shape, model.decoder, room, hasAllStreams),
    );
    using saved = work.resumed && await SafetensorsFile.open(work.resumed.path(SNAPSHOT_FILE));
    if (saved) await streams.#restore(saved);
    else await streams.#embed(model, tokens);
    opened.move();
    return streams;
  }

  async #restore(saved: SafetensorsFile): Promise<void> {
    for (const name of this.#names) {
      for (const [row, window] of this.#windowsOf(name).entries()) {
        const { data, shape } = await saved.readF32(name, [row, row + 1]);
        await this.put(name, window, adopt(this.#backend, { data, shape: shape.slice(1) }));
      }
    }
  }

  async #embed(model: Model, tokens: NdArray<Int32Array>): Promise<void> {
    const [firstName, ...otherNames] = this.#names;
    for await (const [window, embeddings] of embedWindows(this.#backend, model, tokens)) {
      for (const name of otherNames.filter((name) => this.carries(name, window))) {
        const copy = await evaluate(this.#backend, () => embeddings);
        await this.put(name, window, copy);
      }
      await this.put(firstName, window, embeddings);
    }
  }

  /** Whether there is a stream of that name for a window. */
  carries(name: string, window: number): boolean {
    const index = this.#names.indexOf(name);
    return index === 0 || (index > 0 && this.#hasAllStreams(window));
  }

  #windowsOf(name: string): number[] {
    return this.windows.filter((window) => this.carries(name, window));
  }

  override put(name: string, window: number, tensor: Tensor): Promise<void> {
    if (this.#names.includes(name)) this.#shape = this.#shape.with(2, tensor.shape[1]);
    return super.put(name, window, tensor);
  }

  /**
   * Chooses how many windows a pass should take at once, and sets aside the memory for that. It is 1 except on a GPU,
   * where it depends on the room that the streams and the next block's weights leave.
   */
  reserveJoinedPasses(): number {
    if (!this.#backend.capabilities.separateMemory) return 1;
    const [windows, length] = this.#shape;
    const bytesPerWindow = passBytes(this.#decoder, length);
    const spareBytes = this.spareDeviceBytes - Float32Array.BYTES_PER_ELEMENT * blockWeights(this.#decoder);
    const limit = Math.min(windows, MAX_JOINED_TOKENS / length, 1 + spareBytes / bytesPerWindow);
    const count = Math.max(1, Math.floor(limit));
    this.#joiningBytes = (count - 1) * bytesPerWindow;
    return count;
  }

  /** Like `get`, for several windows as one tensor. They are copied unless `putJoined` has put just these windows. */
  async getJoined(name: string, windows: readonly number[]): Promise<BorrowedTensor> {
    if (windows.length === 1) return await this.get(name, windows[0]);
    using loans = new DisposableStack();
    const parts = await Array.fromAsync(windows, async (window) => loans.use(await this.get(name, window)).tensor);
    const joined = this.#joined.get(parts[0]);
    const isJoined = joined?.views.length === parts.length && joined.views.every((view, i) => view === parts[i]);
    if (isJoined) return { tensor: joined.whole, [Symbol.dispose](): void {} };
    const tensor = await evaluate(this.#backend, (graph) => graph.concat(parts, 0));
    return { tensor, [Symbol.dispose]: () => tensor[Symbol.dispose]() };
  }

  /** Like `put`, for a tensor that holds several windows one after the other. */
  async putJoined(name: string, windows: readonly number[], whole: Tensor): Promise<void> {
    if (windows.length === 1) return await this.put(name, windows[0], whole);
    const views = splitRows(this.#backend, whole, windows.length);
    this.#joined.set(views[0], { whole, views });
    for (const [i, view] of views.entries()) await this.put(name, windows[i], view);
  }

  /** Loads as large a share of `weightsAhead` as that of the windows up to this one, which has just left a block. */
  loadAheadAfter(window: number): Promise<void> {
    return this.weightsAhead.loadShare((window + 1) / this.windows.length);
  }

  /** Routes the windows of the first stream, which stand before `block`, where that saves read-backs. */
  routeAhead(block: Block): Promise<RoutedWindows> {
    const lend: LendWindow = async (window, loans) => loans.use(await this.get(this.#names[0], window)).tensor;
    return routeAhead(this.#backend, block, this.windows.length, lend);
  }

  /** Runs a task on each window, several at once where the back end can. A task is at most one block's forward pass. */
  forEach(task: LaneTask<number>): Promise<void> {
    return forEachInLanes(this.#backend, this.windows, passBytes(this.#decoder, this.#shape[1]), task);
  }

  /** Takes each window through each of `layers`. A block may start before the one before it has ended. */
  async through(layers: readonly number[], open: (layer: number) => Promise<BlockVisit>): Promise<void> {
    const visits = new Map<number, Promise<BlockVisit>>();
    const lastPassByWindow: Promise<void>[] = [];
    const pass = async (layer: number, window: number, earlier: Promise<void>): Promise<void> => {
      if (window === 0) visits.set(layer, open(layer));
      const [visit] = await Promise.all([visits.get(layer)!, lastPassByWindow[window]]);
      const { windowsPerPass = 1 } = visit;
      if (window % windowsPerPass !== 0) return;
      await visit.pass(window, earlier);
      await this.loadAheadAfter(window + windowsPerPass - 1);
    };
    const close = async (layer: number, earlier: Promise<void>): Promise<void> => {
      await earlier;
      using visit = await visits.get(layer)!;
      visits.delete(layer);
      await visit.close?.();
    };
    const tasks: ((earlier: Promise<void>) => Promise<void>)[] = [];
    for (const layer of layers) {
      for (const window of this.windows) {
        tasks.push((earlier) => {
          lastPassByWindow[window] = pass(layer, window, earlier);
          return lastPassByWindow[window];
        });
      }
      tasks.push((earlier) => close(layer, earlier));
    }
    const bytes = concurrentPassBytes(this.#decoder, this.#shape[1]);
    try {
      await forEachInLanes(this.#backend, tasks, bytes, (task, earlier) => task(earlier), this.windows.length);
    } finally {
      // After a failure, some blocks are still open. One that failed to open has nothing to free.
      for (const opening of visits.values()) await opening.then((visit) => visit[Symbol.dispose](), () => {});
    }
  }

  /** The file for `Workspace.checkpoint` that lets `open` resume from the streams as they are now. */
  snapshot(): Record<string, FileWriter> {
    const shapeOf = (name: string): number[] => this.#shape.with(0, this.#windowsOf(name).length);
    const layout = Object.fromEntries(
      this.#names.map((name) => [name, { dtype: "F32" as const, shape: shapeOf(name) }]),
    );
    const write = async (path: string): Promise<void> => {
      await using writer = await SafetensorsWriter.create(path, layout);
      for (const name of this.#names) {
        for (const window of this.#windowsOf(name)) {
          using loan = await this.get(name, window);
          const { data } = await this.#backend.view(loan.tensor);
          await writer.append(name, { data, shape: this.#shape.with(0, 1) });
        }
      }
      await writer.finish();
    };
    const bytes = Float32Array.BYTES_PER_ELEMENT * sumOf(this.#names.map(shapeOf), sizeOf);
    return { [SNAPSHOT_FILE]: Object.assign(write, { bytes }) };
  }

  override [Symbol.dispose](): void {
    this.weightsAhead[Symbol.dispose]();
    super[Symbol.dispose]();
  }
}
