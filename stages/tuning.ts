/**
 * The constants of the balance and of refit, in the sets that `--tuning` names. They were found by trials on
 * small models. Each is part of the key of the results that depend on it, so a new value never meets a stale result.
 */
import type { TokenWeighting } from "../models/token_weights.ts";

/** The constants of the balance. */
export interface BalanceTuning extends TokenWeighting {
  /**
   * Each direction of a head's activations is scaled by its energy to the power of minus this. At ½ all directions get
   * the same energy, and at 0 each gets the energy of its weights.
   */
  readonly headPower: number;
  /** Whether a layer's rows count by their effect on the block's output, and the online balance scales outputs too. */
  readonly weighsRows: boolean;
  /** The largest rank of the online balance's dense part, beyond which little is gained. */
  readonly maxRank: number;
  /**
   * The largest rank at a norm's output, as a share of its width, or null for no such limit. It does not hold in the
   * first and the last block. The multiplications that it saves go to the other sites.
   */
  readonly normRankShare: number | null;
  /** Whether the folded balance is made for a grid with small groups, whose noise follows their largest member. */
  readonly grouped: boolean;
  /**
   * If present, a channel's factor goes by its mean square plus this many times the median of those, and not by its
   * fourth power. That leaves ordinary channels almost as they are, since their sizes vary from text to text.
   */
  readonly medians?: number;
}

/** The constants of refit. */
export interface RefitTuning extends TokenWeighting {
  /** The share of the least-squares step that is taken. The whole step would fit the calibration text's noise too. */
  readonly stepSize: number;
  /** Whether a bias also cancels the mean error that comes from earlier layers. */
  readonly restoresMeans: boolean;
  /** Whether the scales of integers are chosen by their squared error. */
  readonly scalesBySquaredError: boolean;
  /**
   * To save time, the dense model goes through only every second calibration window, provided that this many remain.
   * With null it goes through all of them.
   */
  readonly minTeacherWindows: number | null;
  /** The damping is at least this number times a site's width, divided by the number of calibration tokens. */
  readonly minDampingPerWidth: number;
}

/** One set of constants. */
export interface Tuning {
  readonly balance: BalanceTuning;
  readonly refit: RefitTuning;
}

/** The first release's constants. */
const FIRST: Tuning = {
  balance: {
    firstTokenWeight: 0.4,
    frequencyExponent: 0.5,
    headPower: 0.5,
    weighsRows: false,
    maxRank: 192,
    normRankShare: null,
    grouped: false,
  },
  refit: {
    firstTokenWeight: 0.03,
    frequencyExponent: 0.5,
    stepSize: 0.5,
    restoresMeans: true,
    scalesBySquaredError: false,
    minTeacherWindows: null,
    minDampingPerWidth: 0,
  },
};

/**
 * These were chosen on SmolLM2-135M by scoring web text and source code too, and so generalize better. For example, a
 * high rank at a norm overfits, and restoring the means, with a step of 0.5, adds 6% to 15% to the KL divergence.
 */
const BROAD: Tuning = {
  balance: {
    firstTokenWeight: 0.7,
    frequencyExponent: 0.3,
    headPower: -0.1,
    weighsRows: true,
    maxRank: 384,
    normRankShare: 1 / 40,
    grouped: false,
  },
  refit: {
    firstTokenWeight: 0.15,
    frequencyExponent: 0.2,
    stepSize: 0.3,
    restoresMeans: false,
    scalesBySquaredError: true,
    minTeacherWindows: 8,
    minDampingPerWidth: 0,
  },
};

/** The broad constants, adapted to the served formats, which have small groups and no rotation. */
const GROUPED: Tuning = {
  balance: { ...BROAD.balance, firstTokenWeight: 0.05, grouped: true },
  refit: { ...BROAD.refit, minDampingPerWidth: 4 },
};

/** The grouped constants, for formats whose activations are not quantized. They were chosen on SmolLM2-1.7B. */
const WEIGHT_ONLY: Tuning = {
  balance: { ...GROUPED.balance, weighsRows: false, medians: 2, byShorterStream: true },
  refit: { ...GROUPED.refit, byShorterStream: true },
};

/** The constants of the 4-bit integer formats for vLLM. They were chosen on SmolLM2-135M. */
const INTEGER: Tuning = {
  balance: { ...WEIGHT_ONLY.balance, weighsRows: true },
  refit: WEIGHT_ONLY.refit,
};

/** Each set by its name. */
export const TUNINGS = {
  first: FIRST,
  broad: BROAD,
  grouped: GROUPED,
  "weight-only": WEIGHT_ONLY,
  integer: INTEGER,
} as const;
