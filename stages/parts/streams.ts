import { type NdArray, range, rowsOf } from "../../base/array.ts";
import { nonFinite } from "../../base/errors.ts";
import { SafetensorsFile, SafetensorsWriter } from "../../formats/safetensors.ts";
import type { Backend, Tensor } from "../../kernels/backend.ts";
import { sideBySide, type Task } from "../../kernels/lanes.ts";
import { compute } from "../../kernels/transfer.ts";
import { type Decoder, type Model, passBytes } from "../../models/decoder.ts";
import { embed } from "../../models/network.ts";
import { Spool, SPOOL_BYTES } from "../../workflow/spool.ts";
import type { Workspace } from "../../workflow/store.ts";

const FILE = "streams.safetensors";

/** The residual streams of some windows on their way through a model, one for each of `names`. */
export class Streams extends Spool {
  /** The windows' indices. */
  readonly windows: readonly number[];
  readonly #backend: Backend;
  readonly #names: readonly string[];
  readonly #shape: readonly number[];
  readonly #passBytes: number;

  private constructor(
    backend: Backend,
    folder: string,
    names: readonly string[],
    [windows, length]: readonly number[],
    decoder: Decoder,
    bytes: number,
  ) {
    super(backend, folder, bytes);
    this.#backend = backend;
    this.#names = names;
    this.#shape = [windows, length, decoder.hidden];
    this.#passBytes = passBytes(decoder, length);
    this.windows = range(windows);
  }

  /**
   * The streams of `tokens` `[windows, length]`: as the stage's last checkpoint has them, or else before block 0. A
   * stream is touched once per block, so the disk costs it little, and by default it gets a third of the spool's `bytes`.
   */
  static async open(
    backend: Backend,
    model: Model,
    tokens: NdArray<Int32Array>,
    work: Pick<Workspace, "scratch" | "resumed">,
    names: readonly string[] = ["stream"],
    bytes: number = SPOOL_BYTES / 3,
  ): Promise<Streams> {
    const streams = new Streams(backend, work.scratch, names, tokens.shape, model.decoder, bytes);
    using saved = work.resumed && await SafetensorsFile.open(work.resumed.path(FILE));
    for (const name of names) {
      for (const window of streams.windows) {
        const stream = saved
          ? backend.upload({
            data: (await saved.readF32(name, [window, window + 1])).data,
            shape: streams.#shape.slice(1),
          })
          : await embed(backend, model, rowsOf(tokens, window, window + 1).data);
        await streams.put(name, window, stream);
      }
    }
    return streams;
  }

  /** Takes each window through a block, `sideBySide`. `first` is other work, which counts as earlier than them all. */
  forEach(task: Task<number>, first?: () => Promise<void>): Promise<void> {
    const tasks = this.windows.map((window) => (earlier: Promise<void>) => task(window, earlier));
    return sideBySide(this.#backend, first ? [first, ...tasks] : tasks, this.#passBytes, (own, after) => own(after));
  }

  /** The file that lets `open` go on from here, for `Workspace.checkpoint`. */
  snapshot(): Record<string, (path: string) => Promise<void>> {
    const layout = Object.fromEntries(this.#names.map((name) => [name, { dtype: "F32" as const, shape: this.#shape }]));
    return {
      [FILE]: async (path) => {
        await using writer = await SafetensorsWriter.create(path, layout);
        for (const name of this.#names) {
          for (const window of this.windows) {
            using loan = await this.get(name, window);
            await writer.append(name, {
              data: (await this.#backend.view(loan.tensor)).data,
              shape: this.#shape.with(0, 1),
            });
          }
        }
        await writer.finish();
      },
    };
  }
}

/** Stops at a NaN or an infinity in `tensor`, or at values so large that their squares are. */
export async function checkActivations(backend: Backend, tensor: Tensor, label: string): Promise<void> {
  const { energy } = await compute(backend, (graph) => ({
    energy: graph.reduce("sum", graph.reduce("sum", graph.mul(tensor, tensor)), 0),
  }));
  if (!Number.isFinite(energy.data[0])) throw nonFinite(label);
}
