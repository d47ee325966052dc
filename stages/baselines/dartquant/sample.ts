/** Chooses the activations that DartQuant stores and learns from. */
import { range, sumOf } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { type Decoder, sitesByBlock, sitesOf } from "../../../models/decoder.ts";
import { r2Site } from "../../../models/rotations/names.ts";
import { type Site, sitesProducedBy } from "../../../models/sites.ts";
import { normCount } from "../../../models/sizes.ts";
import type { Run } from "../../run.ts";

/** One block's part of the sample. */
export interface BlockSample {
  /** The sites at the outputs of the block's norms. */
  readonly normSites: readonly Site[];
  /** The site at attention's output, if an R2 is learned for it. */
  readonly attentionSite: Site | undefined;
  /** The arrays `r1` and `r2` of the block's file. An array that would be empty is left out. */
  readonly layout: Record<string, { dtype: "BF16"; shape: number[] }>;
  /** Lists those of `normSites` whose activations in this window are stored for R1. */
  r1Sites(window: number): Site[];
  /** Lists the positions in this window at which attention's output is stored for R2. */
  r2Positions(window: number): number[];
}

/**
 * A random share of the activations, whose size `--dart-sample` sets. R1 gets that share of all pairs of a norm and a
 * window, drawn once for the whole model. Each R2 gets that share of the tokens of every window.
 */
export class Sample {
  /** The number of tokens that each window gives to each R2. It is 0 if R2 is not learned. */
  readonly r2TokenCount: number;
  /** The pairs that were drawn for R1. All pairs are numbered by block, then by window, and then by norm. */
  readonly #r1Pairs: Set<number>;
  readonly #decoder: Decoder;
  readonly #seed: number;
  readonly #windowCount: number;
  readonly #windowLength: number;

  constructor({ model, recipe }: Run, windowCount: number, windowLength: number) {
    this.#decoder = model.decoder;
    this.#seed = recipe.seed;
    this.#windowCount = windowCount;
    this.#windowLength = windowLength;
    const shareOf = (total: number): number => Math.max(1, Math.floor(recipe.dartquant.sampleShare * total));
    const pairCount = windowCount * normCount(model.decoder);
    const drawnCount = recipe.learned.r1 ? shareOf(pairCount) : 0;
    this.#r1Pairs = new Set(new Random(recipe.seed, "dartquant r1").sample(pairCount, drawnCount));
    this.r2TokenCount = recipe.learned.r2 ? shareOf(windowLength) : 0;
  }

  /** The number of windows of activations that R1 gets from all norms together. */
  get r1WindowCount(): number {
    return this.#r1Pairs.size;
  }

  ofBlock(layer: number): BlockSample {
    const decoder = this.#decoder;
    const normSites = sitesProducedBy("norm", sitesOf(decoder, layer));
    const attentionSite = this.r2TokenCount > 0 ? r2Site(decoder, layer) : undefined;
    const earlierNorms = sitesProducedBy("norm", sitesByBlock(decoder).slice(0, layer).flat());
    const firstPair = this.#windowCount * earlierNorms.length;
    const r1Sites = (window: number): Site[] =>
      normSites.filter((_, norm) => this.#r1Pairs.has(firstPair + window * normSites.length + norm));
    const r2Positions = (window: number): number[] =>
      new Random(this.#seed, `dartquant r2 ${layer} ${window}`).sample(this.#windowLength, this.r2TokenCount);

    const layout: BlockSample["layout"] = {};
    const drawnCount = sumOf(range(this.#windowCount), (window) => r1Sites(window).length);
    if (drawnCount > 0) layout.r1 = { dtype: "BF16", shape: [drawnCount, this.#windowLength, decoder.hidden] };
    if (attentionSite) {
      layout.r2 = { dtype: "BF16", shape: [this.#windowCount, this.r2TokenCount, attentionSite.width] };
    }
    return { normSites, attentionSite, layout, r1Sites, r2Positions };
  }
}
