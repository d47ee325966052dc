/** The constants that `--tuning` names. docs/method.md gives their reasons. */
import type { TokenWeighting } from "../models/token_weights.ts";
import type { Options } from "../workflow/options/schema.ts";
import type { RunOptions } from "./run.ts";

/** Those of the balance. */
export interface BalanceTuning extends TokenWeighting {
  /** A head's activations are scaled by their energy to the minus this: at ½ all are equal, and at 0 each equals its weights. */
  readonly headPower: number;
  /** Whether a layer's rows count by their effects, and the online balance extends to its outputs. */
  readonly weighsRows: boolean;
  /** Beyond this rank little is gained. */
  readonly largestRank: number;
  /**
   * If present, a norm's site has at most this share of its width as its rank, but for the first and the last block. What
   * that saves goes to the other sites.
   */
  readonly normRankShare?: number;
  /** Whether the folded balance is that for a grid with small groups. */
  readonly grouped?: true;
}

/** Those of refit. */
export interface RefitTuning extends TokenWeighting {
  /** The share of the least-squares step that is taken. The whole step fits the calibration text's noise as well. */
  readonly step: number;
  /** Whether a bias also takes the mean error that comes from earlier layers. */
  readonly restoresMeans: boolean;
  /** Whether integer scales are chosen by squared errors. */
  readonly squared?: boolean;
  /** If present, the dense model goes through only every second window, where that leaves it this many. */
  readonly followed?: number;
  /** If present, the damping is at least this many times a site's width over the calibration's tokens. */
  readonly scarcity?: number;
}

interface Tuning {
  readonly balance: BalanceTuning;
  readonly refit: RefitTuning;
}

const BROAD: Tuning = {
  balance: { sink: 0.7, rarity: 0.3, headPower: -0.1, weighsRows: true, largestRank: 384, normRankShare: 1 / 40 },
  refit: { sink: 0.15, rarity: 0.2, step: 0.3, restoresMeans: false, squared: true, followed: 8 },
};

export const TUNINGS: Record<NonNullable<Options["tuning"]>, Tuning> = {
  first: {
    balance: { sink: 0.4, rarity: 0.5, headPower: 0.5, weighsRows: false, largestRank: 192 },
    refit: { sink: 0.03, rarity: 0.5, step: 0.5, restoresMeans: true },
  },
  broad: BROAD,
  grouped: { balance: { ...BROAD.balance, sink: 0.05, grouped: true }, refit: { ...BROAD.refit, scarcity: 4 } },
};

/** The constants of one `part`. */
export function tuningOf<Part extends keyof Tuning>({ tuning = "first" }: Options, part: Part): Tuning[Part] {
  return TUNINGS[tuning][part];
}

/** The damping of a Hessian of that `width`. With few tokens for each input, rounding would fit their accidents. */
export function dampingOf(options: RunOptions, width: number): number {
  const { scarcity = 0 } = options.weights === "refit" ? tuningOf(options, "refit") : {};
  return Math.max(options.damping, scarcity * width / (options.samples * options.seqLen));
}

/** What a step that goes by them adds to its options. It is empty for the first release's, whose keys had none. */
export function tuningKey(options: Options, part: keyof Tuning): { tuning?: object } {
  return (options.tuning ?? "first") === "first" ? {} : { tuning: tuningOf(options, part) };
}
