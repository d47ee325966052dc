import { nonFiniteError } from "../../base/errors.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { isFiniteOn } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { BlockPass } from "../../models/forward.ts";
import { routeAhead, type RoutedWindows } from "../../models/route_windows.ts";
import type { Site } from "../../models/sites.ts";
import { DENSE, QUANTIZED, type Streams } from "../streams.ts";
import { holdsFirstTokens, type InputStatistics, InputSums, type StatisticsSettings } from "./input_statistics.ts";

/** Summing a window takes up to a third of the work on it, so one core can sum for this many. */
const MAX_CORES_FOR_ONE_SUM = 3;

/** One window at a site: its residual stream, and the site's input. */
type WindowState = Record<"stream" | "input", Tensor>;

/**
 * Lends a window that stands at a site, until `loans` are disposed. It gives the quantized model's `state` and, if
 * there is a teacher, the `dense` model's input.
 */
export type Visit = (window: number, loans: DisposableStack) => Promise<{ state: WindowState; dense?: Tensor }>;

/** The tensors that changed when a window went on to the next site. The stream changes only at the end of a branch. */
type Changes = Partial<WindowState>;

/** The block that the windows go through. The caller replaces the quantized block's weights between the sites. */
export interface CalibratedBlock {
  readonly sites: readonly Site[];
  readonly quantized: Block;
  /** Present if the dense model runs beside the quantized one. */
  readonly dense?: Block;
}

/**
 * Moves the calibration windows through one block a site at a time, so that each site's statistics see the weights that
 * were rounded before it. If there is room, a site's input is kept until the next site, so that the block is computed
 * only once. Otherwise the input is computed again from the stream, which gives the same bytes.
 */
export class BlockCalibration {
  readonly #backend: Backend;
  readonly #streams: Streams;
  readonly #block: CalibratedBlock;
  readonly #settings: StatisticsSettings;
  readonly #onWindow: () => void;

  /** `onWindow` is called whenever a window has been summed at a site, or has reached the end of the block. */
  constructor(
    backend: Backend,
    streams: Streams,
    block: CalibratedBlock,
    settings: StatisticsSettings,
    onWindow: () => void,
  ) {
    this.#backend = backend;
    this.#streams = streams;
    this.#block = block;
    this.#settings = settings;
    this.#onWindow = onWindow;
  }

  /** Takes every window on to `site`, which must be the next one, and sums the statistics of its input. */
  async statisticsAt(site: Site): Promise<InputStatistics & Disposable> {
    const { sites, quantized } = this.#block;
    const index = sites.indexOf(site);
    using sums = new InputSums(this.#backend, this.#settings, quantized, site);
    // Windows that run in parallel have one core each, and are summed one after the other. With many cores the sums
    // would fall behind. So where the inputs are kept anyway, all windows are then moved first, and summed on all cores.
    const sumsInLanes = (this.#backend.lanes?.cores ?? Infinity) <= MAX_CORES_FOR_ONE_SUM;
    const movesFirst = !sumsInLanes && this.#alwaysKeepsInput(site);
    using routed = movesFirst ? undefined : await this.#routeAt(QUANTIZED, sites[index - 1]);
    const addWindow = async (window: number, earlierWindows?: Promise<void>): Promise<void> => {
      using loans = new DisposableStack();
      const moved = movesFirst ? undefined : await this.#moveTo(window, index, loans, routed);
      const state = moved
        ? { stream: moved.changes.stream ?? moved.streamBefore, input: moved.changes.input! }
        : await this.#borrow(QUANTIZED, window, site, loans);
      // The dense model does not wait for the site to be rounded, so it goes past the site at once.
      const dense = this.#streams.carries(DENSE, window) ? await this.#borrow(DENSE, window, site, loans) : undefined;
      const denseChanges = dense && await this.#stepPast(DENSE, window, site, dense);
      const teacher = dense && { ...dense, after: denseChanges!.stream ?? dense.stream };
      await earlierWindows;
      await sums.add(window, { ...state, dense: teacher });
      loans.dispose();
      if (moved) await this.#save(QUANTIZED, window, moved.changes, site);
      if (denseChanges) await this.#save(DENSE, window, denseChanges, sites[index + 1]);
      this.#onWindow();
    };
    if (movesFirst) await this.#moveAllTo(index);
    if (sumsInLanes) await this.#streams.forEach(addWindow);
    else for (const window of this.#streams.windows) await addWindow(window);

    const statistics = await sums.take();
    for (const sum of [statistics.hessian, statistics.drift]) {
      if (!sum || await isFiniteOn(this.#backend, sum)) continue;
      statistics[Symbol.dispose]();
      throw nonFiniteError(`blocks.${quantized.layer}.${site.name}.input`);
    }
    return statistics;
  }

  /** Takes every window on to `site`, and lets `work` visit them there as often as it likes. The experts need that. */
  async stayAt<Result>(site: Site, work: (visit: Visit) => Promise<Result>): Promise<Result> {
    const { sites, dense } = this.#block;
    const index = sites.indexOf(site);
    await this.#moveAllTo(index);
    const result = await work(async (window, loans) => ({
      state: await this.#borrow(QUANTIZED, window, site, loans),
      dense: dense && (await this.#borrow(DENSE, window, site, loans)).input,
    }));
    if (!dense) return result;
    using routed = await this.#routeAt(DENSE, site);
    for (const window of this.#streams.windows) {
      using loans = new DisposableStack();
      const changes = await this.#stepPast(
        DENSE,
        window,
        site,
        await this.#borrow(DENSE, window, site, loans),
        routed?.(window),
      );
      loans.dispose();
      await this.#save(DENSE, window, changes, sites[index + 1]);
    }
    return result;
  }

  /** Takes every window from the last site to the end of the block. */
  finish(): Promise<void> {
    return this.#moveAllTo(this.#block.sites.length, this.#onWindow);
  }

  /** Takes all of the quantized model's windows to the site with that `index`, several at a time. */
  async #moveAllTo(index: number, onWindow?: () => void): Promise<void> {
    using routed = await this.#routeAt(QUANTIZED, this.#block.sites[index - 1]);
    await this.#streams.forEach(async (window, earlierWindows) => {
      using loans = new DisposableStack();
      const { changes } = await this.#moveTo(window, index, loans, routed);
      loans.dispose();
      await earlierWindows;
      await this.#save(QUANTIZED, window, changes, this.#block.sites[index]);
      onWindow?.();
      // At the end of the block the sites' inputs are freed, which leaves room for the next block's weights.
      if (index === this.#block.sites.length) await this.#streams.loadAheadAfter(window);
    });
  }

  /** If the windows of one `model` stand at a `site` that feeds experts, routes them where that saves read-backs. */
  async #routeAt(model: string, site?: Site): Promise<RoutedWindows | undefined> {
    if (!site?.experts) return undefined;
    const count = this.#streams.windows.length;
    return await routeAhead(
      this.#backend,
      this.#blockOf(model),
      count,
      (window, loans) => this.#borrow(model, window, site, loans),
    );
  }

  /**
   * Whether a site's input is kept even if it must go to disk. A GPU computes any input faster than it could move it,
   * and the CPU does so for the output of a norm.
   */
  #alwaysKeepsInput({ producer }: Site): boolean {
    return !this.#backend.capabilities.separateMemory && producer.kind !== "norm";
  }

  /** Takes one of the quantized model's windows to the site with that `index`. The caller must save the changes. */
  async #moveTo(
    window: number,
    index: number,
    loans: DisposableStack,
    routed?: RoutedWindows,
  ): Promise<{ streamBefore: Tensor; changes: Changes }> {
    const { sites } = this.#block;
    if (index === 0) {
      const stream = loans.use(await this.#streams.get(QUANTIZED, window)).tensor;
      const input = await this.#computeInput(QUANTIZED, window, sites[0], stream);
      return { streamBefore: stream, changes: { input } };
    }
    const previous = sites[index - 1];
    const state = await this.#borrow(QUANTIZED, window, previous, loans);
    const changes = await this.#stepPast(QUANTIZED, window, previous, state, routed?.(window));
    return { streamBefore: state.stream, changes };
  }

  /** Lends a window of one `model`, `QUANTIZED` or `DENSE`, that stands at `site`. */
  async #borrow(model: string, window: number, site: Site, loans: DisposableStack): Promise<WindowState> {
    const streams = this.#streams;
    const stream = loans.use(await streams.get(model, window)).tensor;
    const input = streams.has(`${model}.input`, window)
      ? loans.use(await streams.get(`${model}.input`, window)).tensor
      : loans.use(await this.#computeInput(model, window, site, stream));
    return { stream, input };
  }

  #computeInput(model: string, window: number, site: Site, stream: Tensor): Promise<Tensor> {
    const block = this.#blockOf(model);
    return evaluate(this.#backend, (graph) => this.#passOver(graph, block, window).stateAt(site, stream).input);
  }

  /** Computes the layers that read `site`, and the input of the next site if there is one. */
  async #stepPast(
    model: string,
    window: number,
    site: Site,
    state: WindowState,
    block = this.#blockOf(model),
  ): Promise<Changes> {
    const { stream, input } = await this.#backend.run((graph) => {
      const next = this.#passOver(graph, block, window).advance(site, state);
      const changes: Record<string, Operand> = {};
      if (next.stream !== state.stream) changes.stream = next.stream;
      if (site !== this.#block.sites.at(-1)) changes.input = next.input;
      return changes;
    });
    return { stream, input };
  }

  /** Stores the changes of a window that has come to `site` or, without one, to the end of the block. */
  async #save(model: string, window: number, { stream, input }: Changes, site?: Site): Promise<void> {
    const streams = this.#streams;
    streams.drop(`${model}.input`, window);
    if (stream) await streams.put(model, window, stream);
    if (!input) return;
    if (this.#alwaysKeepsInput(site!) || streams.fits(input)) await streams.put(`${model}.input`, window, input);
    else input[Symbol.dispose]();
  }

  #passOver(graph: Graph, block: Block, window: number): BlockPass {
    return new BlockPass(graph, { ...block, separateSequences: holdsFirstTokens(this.#settings, window) });
  }

  #blockOf(model: string): Block {
    return model === DENSE ? this.#block.dense! : this.#block.quantized;
  }
}
