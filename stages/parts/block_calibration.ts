import { diagonalOf } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend, Tensor } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import type { InputStatistics } from "../../methods/gptq.ts";
import { GramSum } from "../../methods/gram.ts";
import { type Block, BlockPass, type Site, SITES } from "../../models/forward.ts";
import { nonFinite, type Streams } from "./streams.ts";

/** The names of the streams that calibration carries: the quantized model's, and for GPTAQ also the dense model's. */
export const [QUANTIZED, DENSE] = ["stream", "dense"];

/**
 * Moves the calibration windows through one block a site at a time, so that each site's statistics see the weights
 * already rounded before it. Each site's input is kept until the next, so the block is computed only once.
 */
export class BlockCalibration {
  readonly #backend: Backend;
  readonly #streams: Streams;
  readonly #blocks: Record<string, Block>;
  readonly #onWindow: () => void;

  /** `blocks` has the block that each stream goes through. The caller changes its weights between the sites. */
  constructor(backend: Backend, streams: Streams, blocks: Record<string, Block>, onWindow: () => void) {
    this.#backend = backend;
    this.#streams = streams;
    this.#blocks = blocks;
    this.#onWindow = onWindow;
  }

  /** Advances every window to `site`, the one after the last asked for, and sums what it reads there. */
  async statisticsAt(site: Site, width: number): Promise<InputStatistics> {
    const [backend, block] = [this.#backend, this.#blocks[QUANTIZED]];
    using gram = new GramSum(backend, width);
    using drift = DENSE in this.#blocks ? backend.zeros([width, width]) : undefined;
    for (const window of this.#streams.windows) {
      await this.#advance(window, SITES[SITES.indexOf(site) - 1]);
      using input = await this.#streams.get(`${QUANTIZED}.input`, window);
      if (drift) {
        using exact = await this.#streams.get(`${DENSE}.input`, window);
        using seen = await backend.run((graph) => {
          const rounded = new BlockPass(graph, block).round(input.tensor, site === "o");
          return { rounded, lost: graph.sub(exact.tensor, rounded) };
        });
        await gram.add(seen.rounded);
        await backend.gemm(drift, seen.rounded, seen.lost, { transposeA: true, beta: 1 });
      } else await gram.add(input.tensor);
    }
    const hessian = await gram.take();
    if (!diagonalOf(hessian).every(Number.isFinite)) throw nonFinite(`blocks.${block.layer}.${site}.input`);
    return { hessian, drift: drift && await backend.download(drift) };
  }

  /** Advances every window from the last site to the end of the block. */
  async finish(): Promise<void> {
    for (const window of this.#streams.windows) await this.#advance(window, SITES.at(-1));
  }

  /** From `site` to the next, or from the start of the block. */
  async #advance(window: number, site: Site | undefined): Promise<void> {
    for (const [name, block] of Object.entries(this.#blocks)) {
      const changed = await this.#step(name, block, window, site);
      this.#streams.drop(`${name}.input`, window);
      if (changed.stream) await this.#streams.put(name, window, changed.stream);
      if (changed.input) await this.#streams.put(`${name}.input`, window, changed.input);
    }
    this.#onWindow();
  }

  async #step(name: string, block: Block, window: number, site: Site | undefined): Promise<Record<string, Tensor>> {
    using stream = await this.#streams.get(name, window);
    using input = site && await this.#streams.get(`${name}.input`, window);
    return await this.#backend.run((graph): Record<string, Operand> => {
      const pass = new BlockPass(graph, block);
      const next = site
        ? pass.advance(site, { stream: stream.tensor, input: input!.tensor })
        : pass.start(stream.tensor);
      return mapValues({
        stream: next.stream === stream.tensor ? undefined : next.stream,
        input: next.input === next.stream ? undefined : next.input,
      }, (value) => value);
    });
  }
}
