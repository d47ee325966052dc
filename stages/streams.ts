import { type NdArray, range, sizeOf, sumOf } from "../base/array.ts";
import { SafetensorsFile, SafetensorsWriter } from "../formats/safetensors.ts";
import type { Backend } from "../kernels/backend.ts";
import { type LaneWork, sideBySide } from "../kernels/lanes.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { adopt, evaluate } from "../kernels/transfer.ts";
import type { Decoder, Model } from "../models/decoder.ts";
import { embedWindows } from "../models/network.ts";
import { passBytes, visitBytes } from "../models/sizes.ts";
import { type Room, Spool } from "../workflow/spool.ts";
import type { Workspace } from "../workflow/store.ts";
import type { FileWriter } from "../workflow/workspace.ts";

const FILE = "streams.safetensors";

/** The names of the streams of a stage that follows the quantized model and, beside it, the dense one. */
export const [QUANTIZED, DENSE] = ["stream", "dense"];

/** What is done at one block. Disposing it frees the block's weights. */
export interface BlockVisit extends Disposable {
  /** Takes a window through the block. */
  readonly pass: LaneWork<number>;
  /** Follows the last window's pass, and counts as earlier than the next block's passes. */
  close?(): Promise<void>;
}

/** The residual streams of some windows on their way through a model, one for each of `names`. */
export class Streams extends Spool {
  /** The windows' indices. */
  readonly windows: readonly number[];
  readonly #backend: Backend;
  readonly #names: readonly string[];
  readonly #followed: (window: number) => boolean;
  readonly #decoder: Decoder;
  /** Its width changes with what travels beside the residual stream. */
  #shape: readonly number[];

  private constructor(
    backend: Backend,
    folder: string,
    names: readonly string[],
    [windows, length]: readonly number[],
    decoder: Decoder,
    room: Room,
    followed: (window: number) => boolean,
  ) {
    super(backend, folder, room);
    this.#backend = backend;
    this.#names = names;
    this.#followed = followed;
    this.#shape = [windows, length, decoder.hidden];
    this.#decoder = decoder;
    this.windows = range(windows);
  }

  /**
   * The streams of `tokens` `[windows, length]`: as the stage's last checkpoint has them, or else before block 0. Those after
   * the first of `names` have only the windows that are `followed`.
   */
  static async open(
    backend: Backend,
    model: Model,
    tokens: NdArray<Int32Array>,
    work: Pick<Workspace, "scratch" | "resumed">,
    room: Room,
    names: readonly string[] = ["stream"],
    followed: (window: number) => boolean = () => true,
  ): Promise<Streams> {
    using opened = new DisposableStack();
    const streams = opened.use(new Streams(backend, work.scratch, names, tokens.shape, model.decoder, room, followed));
    using saved = work.resumed && await SafetensorsFile.open(work.resumed.path(FILE));
    if (saved) {
      for (const name of names) {
        for (const [i, window] of streams.#windowsOf(name).entries()) {
          const { data, shape } = await saved.readF32(name, [i, i + 1]);
          await streams.put(name, window, adopt(backend, { data, shape: shape.slice(1) }));
        }
      }
    } else {
      for await (const [window, stream] of embedWindows(backend, model, tokens)) {
        for (const name of names.slice(1).filter((name) => streams.carries(name, window))) {
          await streams.put(
            name,
            window,
            await evaluate(backend, () => stream),
          );
        }
        await streams.put(names[0], window, stream);
      }
    }
    opened.move();
    return streams;
  }

  /** Whether there is a stream of that name for a window. */
  carries(name: string, window: number): boolean {
    const index = this.#names.indexOf(name);
    return index === 0 || (index > 0 && this.#followed(window));
  }

  #windowsOf(name: string): number[] {
    return this.windows.filter((window) => this.carries(name, window));
  }

  override put(name: string, window: number, tensor: Tensor): Promise<void> {
    if (this.#names.includes(name)) this.#shape = this.#shape.with(2, tensor.shape[1]);
    return super.put(name, window, tensor);
  }

  /** Takes each window through some of a block, `sideBySide`. */
  forEach(task: LaneWork<number>): Promise<void> {
    return sideBySide(this.#backend, this.windows, passBytes(this.#decoder, this.#shape[1]), task);
  }

  /** Takes each window through each of `layers`, `sideBySide`. A block may start before the last one has ended. */
  async through(layers: readonly number[], open: (layer: number) => Promise<BlockVisit>): Promise<void> {
    const visits = new Map<number, Promise<BlockVisit>>();
    const passes: Promise<void>[] = [];
    const pass = async (layer: number, window: number, earlier: Promise<void>): Promise<void> => {
      if (window === 0) visits.set(layer, open(layer));
      const [visit] = await Promise.all([visits.get(layer)!, passes[window]]);
      await visit.pass(window, earlier);
    };
    const close = async (layer: number, earlier: Promise<void>): Promise<void> => {
      await earlier;
      using visit = await visits.get(layer)!;
      visits.delete(layer);
      await visit.close?.();
    };
    const tasks = layers.flatMap((layer) => [
      ...this.windows.map((window) => (earlier: Promise<void>) => passes[window] = pass(layer, window, earlier)),
      (earlier: Promise<void>) => close(layer, earlier),
    ]);
    const bytes = visitBytes(this.#decoder, this.#shape[1]);
    try {
      await sideBySide(this.#backend, tasks, bytes, (task, earlier) => task(earlier), this.windows.length);
    } finally {
      for (const visit of visits.values()) await visit.then((left) => left[Symbol.dispose](), () => {});
    }
  }

  /** The file that lets `open` go on from here, for `Workspace.checkpoint`. */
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
    return { [FILE]: Object.assign(write, { bytes: 4 * sumOf(this.#names.map(shapeOf), sizeOf) }) };
  }
}
