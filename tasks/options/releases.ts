/**
 * How the options that earlier releases printed are read. Presets and defaults may improve, but printed options must
 * always give the result that they first gave, and so find it in the store.
 *
 * To add an option that changes results, raise `OPTIONS_VERSION` and add a row to `RELEASES`, which says what value all
 * earlier releases behaved by.
 */
import type { ScaleSearch } from "../../models/grids/block_type.ts";
import { RELEASED_GGML_TYPES } from "../../stages/keys.ts";
import { type CompleteOptions, DEFAULTS, type Options } from "./schema.ts";

/** A release whose options mean something other than those of the release before it. */
interface Release {
  /** Its `optionsVersion`. */
  readonly version: number;
  /** The options that it added, each with the value that all releases before it behaved by. */
  readonly addedOptions: Partial<Options>;
  /** Whether it measures the losses that choose GGUF types also in models with experts or delta nets. */
  readonly measuresEveryFamily: boolean;
}

/** Oldest first. The first two printed no version, so their options are recognized by being complete. */
const RELEASES: readonly Release[] = [
  // Commit 1d3e2cb.
  { version: 1, addedOptions: {}, measuresEveryFamily: false },
  // Commit 3e9b04d.
  {
    version: 2,
    addedOptions: {
      grid: "integer",
      balanceNorms: false,
      scales: "f16",
      iterate: "objective",
      arithmetic: "f32",
      windows: "first",
      normMeans: false,
      clipTails: false,
      tuning: "first",
    },
    measuresEveryFamily: false,
  },
  { version: 3, addedOptions: {}, measuresEveryFamily: true },
  { version: 4, addedOptions: { effort: null }, measuresEveryFamily: true },
  { version: 5, addedOptions: { sharedHessians: false }, measuresEveryFamily: true },
  { version: 6, addedOptions: {}, measuresEveryFamily: true },
  { version: 7, addedOptions: { captureShare: 1 }, measuresEveryFamily: true },
  { version: 8, addedOptions: {}, measuresEveryFamily: true },
  { version: 9, addedOptions: {}, measuresEveryFamily: true },
];

/** The first version that was measured on a real mixture of experts. */
const FIRST_VERSION_TUNED_FOR_EXPERTS = 6;

/** From this version on, the formats for vLLM round the gains that they balance. */
const FIRST_VERSION_THAT_ROUNDS_GAINS = 6;

/** From this version on, they also round the gain of a norm inside a mixer. */
const FIRST_VERSION_THAT_ROUNDS_MIXER_GAINS = 7;

/** From this version on, a run with the online balance takes care of the attention sink. */
const FIRST_VERSION_THAT_PROTECTS_SINK = 7;

/** From this version on, so does any refit of a mixture of experts with 4-bit activations. */
const FIRST_VERSION_THAT_PROTECTS_SINK_OF_MIXTURES = 8;

/** From this version on, the served formats take the shortcuts that `takesShortcuts` lists. */
const FIRST_VERSION_WITH_SHORTCUTS = 8;

/** From this version on, the scales of a GGUF file come from the `wide` search. */
const FIRST_VERSION_WITH_WIDE_SEARCH = 8;

/** From this version on, they come from the `centred` search under `quick`, and otherwise from the `fine` one. */
const FIRST_VERSION_WITH_CENTRED_SEARCH = 9;

/** From this version on, the integer formats for vLLM have negative scales too, where their kernels take those. */
const FIRST_VERSION_THAT_SIGNS_SCALES = 8;

/** From this version on, GPTQ without refit has a `Refinement`. */
const FIRST_VERSION_THAT_REFINES_GPTQ = 9;

/** From this version on, a strongly damped Hessian is summed from coarser int8 codes. */
const FIRST_VERSION_WITH_COARSE_SUMS = 9;

/** Up to this version there were only these GGUF formats, and they chose among fewer types. */
const FIRST_GGUF_FORMATS = {
  lastVersion: 4,
  names: ["q2_k", "q3_k_m", "q4_k_m", "q5_k_m", "q6_k", "iq4_nl", "iq4_xs"],
};

/** The versions of the releases that printed none, newest first. */
const UNPRINTED_VERSIONS = [2, 1];

/** The options that say what is read and where it is run. A complete set of options may leave them out. */
const OUTSIDE_THE_METHOD: readonly string[] = [
  "optionsVersion",
  "preset",
  "model",
  "adapter",
  "calibration",
  "eval",
  "seed",
  "shards",
  "device",
  "store",
] satisfies (keyof Options)[];

/** The version that `options` state, or else that of the early release that printed them, or else undefined. */
export function versionOf(options: Partial<Options>): number | undefined {
  return options.optionsVersion ?? UNPRINTED_VERSIONS.find((version) => isCompleteFor(version, options));
}

/** Whether `options` are complete, as some release printed them, and so need nothing of the method from a preset. */
export function arePrinted(options: Partial<Options>): boolean {
  const version = versionOf(options);
  return version !== undefined && isCompleteFor(version, options);
}

/** The options that were added after `version`, with the values that its release behaved by. */
export function optionsImpliedBy(version: number): Partial<Options> {
  const laterReleases = RELEASES.filter((release) => release.version > version);
  return Object.assign({}, ...laterReleases.map((release) => release.addedOptions));
}

/** Whether options of this version get measured GGUF types also in models with experts or delta nets. */
export function measuresEveryFamily(version: number): boolean {
  return RELEASES.find((release) => release.version === version)!.measuresEveryFamily;
}

/**
 * Whether options of this version let experts multiply in int8, damp each expert's Hessian by its own tokens, and round
 * a narrow mixture as they would a wide model.
 */
export function isTunedForExperts(version: number): boolean {
  return version >= FIRST_VERSION_TUNED_FOR_EXPERTS;
}

/** Whether options of this version round a balanced gain to the type in which vLLM loads it. */
export function roundsGains(version: number): boolean {
  return version >= FIRST_VERSION_THAT_ROUNDS_GAINS;
}

/** Whether options of this version do so also for the norm that ends a mixer, as in Mamba-2. */
export function roundsMixerGains(version: number): boolean {
  return version >= FIRST_VERSION_THAT_ROUNDS_MIXER_GAINS;
}

/** Whether, with the online balance, options of this version weigh the rows of o and refit on first tokens too. */
export function protectsAttentionSink(version: number): boolean {
  return version >= FIRST_VERSION_THAT_PROTECTS_SINK;
}

/** Whether options of this version refit a mixture of experts with 4-bit activations on first tokens, under any balance. */
export function protectsSinkOfMixtures(version: number): boolean {
  return version >= FIRST_VERSION_THAT_PROTECTS_SINK_OF_MIXTURES;
}

/**
 * Whether, under an effort, options of this version start the backward pass from the streams of the balance's pass, try
 * the codebooks on fewer rows, write their text with a head in int8, and join windows in the sums of wide Hessians.
 */
export function takesShortcuts(version: number): boolean {
  return version >= FIRST_VERSION_WITH_SHORTCUTS;
}

/** How these options search for the scales of a GGUF file. */
export function ggufScaleSearch({ optionsVersion, effort }: CompleteOptions): ScaleSearch {
  if (optionsVersion >= FIRST_VERSION_WITH_CENTRED_SEARCH) return effort === "quick" ? "centred" : "fine";
  return optionsVersion >= FIRST_VERSION_WITH_WIDE_SEARCH ? "wide" : "narrow";
}

/** Whether options of this version give negative scales to the integer formats that allow them. */
export function signsScales(version: number): boolean {
  return version >= FIRST_VERSION_THAT_SIGNS_SCALES;
}

/** Whether options of this version refine GPTQ, where a backward pass guides it and there is no refit. */
export function refinesGptq(version: number): boolean {
  return version >= FIRST_VERSION_THAT_REFINES_GPTQ;
}

/** Whether options of this version sum a strongly damped Hessian from coarser int8 codes. */
export function allowsCoarseSums(version: number): boolean {
  return version >= FIRST_VERSION_WITH_COARSE_SUMS;
}

/** The only types that these options try in a file's tensors, or null if they try all. */
export function onlyTriedTypes({ optionsVersion, grid, size, bitsPerWeight }: CompleteOptions): string[] | null {
  const { lastVersion, names } = FIRST_GGUF_FORMATS;
  const isEarly = optionsVersion <= lastVersion && names.includes(grid) && size === null && bitsPerWeight === null;
  return isEarly ? RELEASED_GGML_TYPES : null;
}

/** An option that may be null need not be there, since null has no flag. */
function isCompleteFor(version: number, options: Partial<Options>): boolean {
  const addedLater = optionsImpliedBy(version);
  return Object.entries(DEFAULTS).every(([name, defaultValue]) =>
    name in options || defaultValue === null || name in addedLater || OUTSIDE_THE_METHOD.includes(name)
  );
}
