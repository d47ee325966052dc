import type { NdArray } from "../../base/array.ts";
import { nonFinite } from "../../base/errors.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import { isFiniteOn } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { sitesOf } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import type { Site } from "../../models/sites.ts";
import { DENSE, QUANTIZED, type Streams } from "../streams.ts";
import { type Calibrated, type InputStatistics, InputSums } from "./input_statistics.ts";

/** A window's stream, and its input at a site. */
type State = Record<"stream" | "input", Tensor>;

/** A window at a site: the quantized model's `state` and, if that is followed too, the `dense` model's input. */
export type Visit = (window: number, loans: DisposableStack) => Promise<{ state: State; dense?: Tensor }>;

/** What a step of a block changed. */
type Changes = Partial<State>;

/**
 * Moves the calibration windows through one block a site at a time, so that each site's statistics see the weights
 * already rounded before it. Each site's input is kept until the next if there is room, so that the block is computed
 * only once. Otherwise it is computed again from the stream, which gives the same bytes.
 */
export class BlockCalibration {
  readonly #backend: Backend;
  readonly #streams: Streams;
  readonly #blocks: Record<string, Block>;
  readonly #sites: readonly Site[];
  readonly #marksOf: (window: number) => NdArray;
  readonly #int8: boolean;
  readonly #onWindow: () => void;

  /** `blocks` has the block that each stream goes through. The caller changes its weights between the sites. */
  constructor(
    backend: Backend,
    streams: Streams,
    blocks: Record<string, Block>,
    marksOf: (window: number) => NdArray,
    int8: boolean,
    onWindow: () => void,
  ) {
    this.#backend = backend;
    this.#streams = streams;
    this.#blocks = blocks;
    this.#sites = sitesOf(blocks[QUANTIZED].decoder, blocks[QUANTIZED].layer);
    this.#marksOf = marksOf;
    this.#int8 = int8;
    this.#onWindow = onWindow;
  }

  /** Advances every window to `site`, the one after the last asked for, and sums what it reads there. */
  async statisticsAt(site: Site, method: Calibrated, bound = false): Promise<InputStatistics & Disposable> {
    const [streams, block] = [this.#streams, this.#blocks[QUANTIZED]];
    const index = this.#sites.indexOf(site);
    using sums = new InputSums(this.#backend, method, block, site, this.#int8, bound);
    // In lanes the sums would have one core, so the windows go ahead of them. That needs their inputs kept.
    const ahead = this.#keepsInput(site);
    if (ahead) await this.#advance(index);
    for (const window of streams.windows) {
      using loans = new DisposableStack();
      const arrived = ahead ? undefined : await this.#arrive(window, index, loans);
      const state = arrived
        ? { stream: arrived.changes.stream ?? arrived.stream, input: arrived.changes.input! }
        : await this.#open(QUANTIZED, window, site, loans);
      // The dense model waits for no rounding, so it goes past the site at once.
      const dense = streams.carries(DENSE, window) ? await this.#open(DENSE, window, site, loans) : undefined;
      const passed = dense && await this.#step(DENSE, site, dense);
      await sums.add({
        ...state,
        marks: this.#marksOf(window),
        dense: dense && { ...dense, after: passed!.stream ?? dense.stream },
      });
      loans.dispose();
      if (arrived) await this.#keep(QUANTIZED, window, arrived.changes, site);
      if (passed) await this.#keep(DENSE, window, passed, this.#sites[index + 1]);
      this.#onWindow();
    }
    const statistics = await sums.take();
    for (const sum of [statistics.hessian, statistics.drift]) {
      if (!sum || await isFiniteOn(this.#backend, sum)) continue;
      statistics[Symbol.dispose]();
      throw nonFinite(`blocks.${block.layer}.${site.name}.input`);
    }
    return statistics;
  }

  /** Like `statisticsAt`, for `work` that visits the windows at `site` as often as it likes. */
  async stayAt<Result>(site: Site, work: (visit: Visit) => Promise<Result>): Promise<Result> {
    const [index, followed] = [this.#sites.indexOf(site), DENSE in this.#blocks];
    await this.#advance(index);
    const result = await work(async (window, loans) => ({
      state: await this.#open(QUANTIZED, window, site, loans),
      dense: followed ? (await this.#open(DENSE, window, site, loans)).input : undefined,
    }));
    for (const window of followed ? this.#streams.windows : []) {
      using loans = new DisposableStack();
      const passed = await this.#step(DENSE, site, await this.#open(DENSE, window, site, loans));
      loans.dispose();
      await this.#keep(DENSE, window, passed, this.#sites[index + 1]);
    }
    return result;
  }

  /** Advances every window from the last site to the end of the block. */
  finish(): Promise<void> {
    return this.#advance(this.#sites.length, this.#onWindow);
  }

  /** Takes the quantized model's windows to the site of that `index`, side by side. */
  #advance(index: number, onWindow?: () => void): Promise<void> {
    return this.#streams.forEach(async (window, earlier) => {
      using loans = new DisposableStack();
      const { changes } = await this.#arrive(window, index, loans);
      loans.dispose();
      await earlier;
      await this.#keep(QUANTIZED, window, changes, this.#sites[index]);
      onWindow?.();
    });
  }

  /** Whether a site's input is kept even on disk. A GPU computes it faster than it moves it, and so does the CPU a norm's. */
  #keepsInput({ producer }: Site): boolean {
    return !this.#backend.capabilities.separateMemory && producer.kind !== "norm";
  }

  /** Takes the quantized model's window to the site of that `index`, and gives the `stream` that it had before. */
  async #arrive(window: number, index: number, loans: DisposableStack): Promise<{ stream: Tensor; changes: Changes }> {
    if (index === 0) {
      const stream = loans.use(await this.#streams.get(QUANTIZED, window)).tensor;
      return { stream, changes: { input: await this.#inputAt(QUANTIZED, this.#sites[0], stream) } };
    }
    const previous = this.#sites[index - 1];
    const state = await this.#open(QUANTIZED, window, previous, loans);
    return { stream: state.stream, changes: await this.#step(QUANTIZED, previous, state) };
  }

  /** A window that stands at `site`, for as long as `loans` last. */
  async #open(name: string, window: number, site: Site, loans: DisposableStack): Promise<State> {
    const streams = this.#streams;
    const stream = loans.use(await streams.get(name, window)).tensor;
    const input = streams.has(`${name}.input`, window)
      ? loans.use(await streams.get(`${name}.input`, window)).tensor
      : loans.use(await this.#inputAt(name, site, stream));
    return { stream, input };
  }

  #inputAt(name: string, site: Site, stream: Tensor): Promise<Tensor> {
    return evaluate(this.#backend, (graph) => new BlockPass(graph, this.#blocks[name]).stateAt(site, stream).input);
  }

  /** From `site` to the next. */
  async #step(name: string, site: Site, state: State): Promise<Changes> {
    const { stream, input } = await this.#backend.run((graph): Record<string, Operand> => {
      const { stream, input } = new BlockPass(graph, this.#blocks[name]).advance(site, state);
      return { ...(stream !== state.stream && { stream }), ...(site !== this.#sites.at(-1) && { input }) };
    });
    return { stream, input };
  }

  /** Stores a window that has come to `site`, or to the end of the block. */
  async #keep(name: string, window: number, { stream, input }: Changes, site?: Site): Promise<void> {
    const streams = this.#streams;
    streams.drop(`${name}.input`, window);
    if (stream) await streams.put(name, window, stream);
    if (!input) return;
    if (this.#keepsInput(site!) || streams.fits(input)) await streams.put(`${name}.input`, window, input);
    else input[Symbol.dispose]();
  }
}
