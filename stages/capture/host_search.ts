import type { NdArray } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import type { ProbeRecords } from "./activations.ts";
import { Probe } from "./probe.ts";
import { arraysOfRule, RULES, type Search, type SearchState, type SearchSummary, type WindowRows } from "./search.ts";
import { type Candidates, Shortlist } from "./shortlist.ts";

/** The search in host memory, where the probe can sort the rows and score only those that may set a record. */
export class HostSearch implements Search {
  readonly #backend: Backend;
  readonly #probe: Probe;
  /** One shortlist for each of `RULES`. */
  readonly #shortlists: Shortlist[];
  readonly #pairsScoredBeforeResuming: number;
  #activationCount: number;
  #largestNorm: number;

  /** `directions` is `[count, width]`. With a `saved` state, the search continues from there. */
  constructor(backend: Backend, directions: NdArray, shortlistSize: number, saved?: SearchState) {
    const width = directions.shape[1];
    this.#backend = backend;
    this.#probe = new Probe(backend, directions, { saved: saved && arraysOfRule<ProbeRecords>(saved, "probe") });
    this.#shortlists = RULES.map((rule) =>
      new Shortlist(shortlistSize, width, saved && arraysOfRule<Candidates>(saved, rule))
    );
    this.#activationCount = saved?.summary.activations ?? 0;
    this.#largestNorm = saved?.summary.largestNorm ?? 0;
    this.#pairsScoredBeforeResuming = saved?.summary.scoredPairs ?? 0;
  }

  async observe(rows: Tensor, measures: Tensor, [{ random, firstId }]: readonly WindowRows[]): Promise<void> {
    await this.offer(await this.#backend.view(rows), await this.#backend.view(measures), random, firstId);
  }

  /** Does what `observe` does, for arrays on the host. By default, the ids count on from the rows seen so far. */
  async offer(rows: NdArray, measures: NdArray, random: Random, firstId = this.#activationCount): Promise<void> {
    const count = rows.shape[0];
    const norms = measures.data.subarray(0, count);
    const scores = {
      "linf": measures.data.subarray(count, 2 * count),
      "hadamard-linf": measures.data.subarray(2 * count, 3 * count),
      "random": new Float32Array(count).map(() => random.uniform()),
    };
    for (const [i, rule] of RULES.entries()) this.#shortlists[i].offer(rows, scores[rule], firstId);
    await this.#probe.offer(rows, norms, firstId);
    this.#activationCount += count;
    this.#largestNorm = norms.reduce((a, b) => Math.max(a, b), this.#largestNorm);
  }

  /** Shows the probe some rows ahead of time, as `Probe.preview` explains. The shortlists would gain nothing by it. */
  preview(rows: NdArray, firstId: number): Promise<void> {
    return this.#probe.preview(rows, firstId);
  }

  async summary(): Promise<SearchSummary> {
    await this.#probe.flush();
    const scoredPairs = this.#pairsScoredBeforeResuming + this.#probe.scoredPairs;
    return { activations: this.#activationCount, largestNorm: this.#largestNorm, scoredPairs };
  }

  async state(): Promise<SearchState> {
    const arrays: SearchState["arrays"] = withPrefix("probe.", { ...await this.#probe.records() });
    for (const [i, rule] of RULES.entries()) {
      Object.assign(arrays, withPrefix(`${rule}.`, { ...this.#shortlists[i].candidates() }));
    }
    return { arrays, summary: await this.summary() };
  }

  /** This search holds nothing on the device. */
  [Symbol.dispose](): void {}
}
