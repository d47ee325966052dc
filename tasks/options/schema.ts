import { z } from "zod";
import { BITS_PATTERN, parseBits } from "../../formats/bits.ts";
import { SERVED_FORMATS, servedFormat } from "../../models/grids/served.ts";
import { BASELINE_DEFAULTS, baselineOptions } from "./baselines.ts";
import { count, fileSize, oneOf, positive, ratio, text, toggle, wholeNumber } from "./fields.ts";
import { size } from "../../workflow/sizes.ts";

export { parseBits };

/** The version of the options that this release prints. releases.ts says what each version means. */
export const OPTIONS_VERSION = 9;

/** The values of `--effort`. */
export const EFFORTS = ["quick", "normal", "thorough"] as const;

/** Every option of a run, with the help that its flag shows. */
export const optionsSchema = z.strictObject({
  model: text.describe("the model: a Hugging Face id, with an optional @revision, or a folder"),
  adapter: toggle.describe("merge the model's LoRA adapter, if it has one; --no-adapter takes the base model alone"),
  calibration: text.describe(
    "the calibration text: sotu, wikitext2, c4, ptb, a file, a folder, or self to let the model write it; repeatable",
  ),
  eval: z.array(text, "must be a list").min(1, "must name a text")
    .describe("the text to score: sotu, wikitext2, c4, ptb, a file or a folder; repeatable"),
  tasks: text.nullable().describe("the zero-shot tasks to score: all, or names or NAME=FILE separated by commas"),
  taskLimit: count.nullable().describe("score only this many items of each task"),
  textColumn: text.nullable()
    .describe("the column or key that holds the text or the conversation (default: text, or that of a conversation)"),
  textEncoding: text.nullable().describe("the encoding of text files (default: detected)"),
  preset: text.describe("a JSON file or named set of options"),
  effort: oneOf(...EFFORTS).nullable()
    .describe("how much time a served format spends on accuracy (default: normal)"),
  size: fileSize.nullable().describe(
    "make the most accurate file of at most this size, like 12GB, in GGUF or MLX; see also --bits-per-weight",
  ),
  bitsPerWeight: positive.nullable().describe("like --size, as the file's bits for each weight of the model"),
  tensorType: z.array(z.string().regex(/.=\w+$/, "must be like attn_v=q6_k"), "must be a list").nullable().describe(
    "PATTERN=TYPE gives that type to the tensors in whose names the regular expression finds a match; repeatable",
  ),
  sharedHessians: toggle.describe(
    "round a served format by the unquantized model's Hessians, which other sizes reuse; a ladder turns this on",
  ),
  rotation: oneOf("none", "quarot", "thinquant", "dartquant", "spinquant")
    .describe("how the rotations of the residual stream (R1) and of the attention heads (R2) are chosen"),
  rotations: text.nullable().describe("read R1 and R2 from this safetensors file, in SpinQuant's layout"),
  select: oneOf("probe", "linf", "hadamard-linf", "random", "anchors")
    .describe("the rule that selects the activations that ThinQuant learns from"),
  normMeans: toggle.describe("let R1 also learn from the mean output of each norm"),
  iterate: oneOf("checked", "objective")
    .describe("keep the ADMM iterate that is best on ordinary activations (checked) or on the selected ones"),
  learn: oneOf("r1,r2", "r1", "r2").describe("the rotations to learn; the others stay random Hadamard matrices"),
  online: oneOf("r3,r4", "r4", "blocks", "none").describe(
    "the Hadamard transforms at inference: R3 on queries and keys, R4 before the down projection, or the blocks " +
      "that vLLM runs; --rotation none turns R3 and R4 off",
  ),
  balance: oneOf("off", "folded", "online")
    .describe("scale each layer's inputs against its weights, in the weights alone (folded) or also at inference"),
  balanceRank: wholeNumber.nullable()
    .describe("the rank of the online balance's dense part (default: the largest that adds under 10% multiplications)"),
  balanceNorms: toggle.describe("let the folded balance scale the gain of each norm too, if there is no R1"),
  grid: oneOf("integer", ...SERVED_FORMATS.map(({ name }) => name)).describe(
    "the number format of the weights, and in vLLM's formats of the activations too; the preset of the same name sets it",
  ),
  weights: oneOf("rtn", "gptq", "gptaq", "refit", "omniquant", "search", "auto")
    .describe("the method that rounds the weights; search needs no Hessian, and auto leaves the choice to --effort"),
  bits: z.string().regex(BITS_PATTERN, "must be like w4a4kv4, w4a8 or w4, with 2 to 8 or 16 bits each")
    .describe("the bits of the weights, activations and KV cache; a part that is left out is not quantized"),
  groupSize: count.nullable().describe(
    "the number of weights that share a scale (default: a row, or by preset)",
  ),
  asymmetricWeights: toggle.describe("give each group of weights a zero point"),
  scales: oneOf("f16", "bf16").describe("the float type that holds the weights' scales exactly; bf16 suits f16 too"),
  clip: ratio.describe("the clip ratio of activations, which is the share of their range that is kept"),
  headClip: ratio.nullable().describe("the clip ratio of the o projection's input (default: --clip)"),
  downClip: ratio.nullable().describe("the clip ratio of the down projection's input (default: --clip)"),
  kvClip: ratio.describe("the clip ratio of the KV cache"),
  clipTails: toggle.describe(
    "also clip a token's activations a few standard deviations from their mean; --clip 1 turns this off in a preset",
  ),
  damping: z.number("must be a number").min(0, "must be at least 0").max(1000, "must be at most 1000")
    .describe("the least that GPTQ adds to a Hessian's diagonal, as a share of the diagonal's mean"),
  tuning: oneOf("first", "broad", "grouped", "weight-only", "integer").describe(
    "the constants of the balance and of refit, which are the first release's, ones that generalize better to other " +
      "text, ones for the served formats with FP4 or FP8 activations, for GGUF, or for vLLM's 4-bit integers",
  ),
  arithmetic: oneOf("f32", "int8")
    .describe("the precision of a CPU's matrix products during calibration; int8 is used only where it is safe"),
  directions: count.max(2 ** 20, "must be at most 1048576")
    .describe("the number of random directions along which extreme activations are sought"),
  captureShare: ratio.describe(
    "the share of the calibration windows that ThinQuant learns from; it takes 4096 tokens at least",
  ),
  budget: count.nullable().describe("the number of activations that R1 is learned from (default: 2 × layers + 1)"),
  seed: wholeNumber.describe("the seed of every random choice"),
  samples: count.nullable().describe(
    "the number of calibration windows (default: 128, 32 of sotu, or as --effort chooses)",
  ),
  windows: oneOf("first", "spread").describe(
    "calibrate on a text's first windows, or on ones spread over it by --seed",
  ),
  seqLen: count.min(2, "must be at least 2").nullable()
    .describe("the number of tokens in a window (default: 2048 or as --effort chooses, within the model's context)"),
  evalWindows: count.nullable().describe("the number of windows to score (default: all, or 16 of sotu)"),
  shards: count.max(1000, "must be at most 1000")
    .describe("split capture and eval into this many jobs, which Slurm runs side by side"),
  device: oneOf("auto", "cpu", "webgpu").describe("where to compute; auto takes a GPU if there is one"),
  threads: count.max(1024, "must be at most 1024").nullable()
    .describe("the number of CPU threads (default: all cores)"),
  memory: size.nullable().describe(
    "the memory limit of the run or of each Slurm job, like 64G (default: most of what is free)",
  ),
  deviceMemory: size.nullable().describe("the limit for the GPU's memory (default: as much as it turns out to have)"),
  store: text.describe("the folder that caches the stages' results"),
  ...baselineOptions,
  optionsVersion: count.max(OPTIONS_VERSION, `must be at most ${OPTIONS_VERSION} in this release of thinquant`)
    .describe("the version that printed options carry, so that later releases read them as they were meant"),
});

/** The options that say what a run may use. No result and no key depends on them. */
export type Limit = "threads" | "memory" | "deviceMemory";

/** A value for every option. Null stands for a default that depends on the model, the text or the machine. */
export type CompleteOptions = z.infer<typeof optionsSchema>;

/** Complete options in which the defaults that depend on the model are filled in too. A run prints these. */
export type RunOptions = CompleteOptions & {
  readonly weights: Exclude<CompleteOptions["weights"], "auto">;
  readonly budget: number;
  readonly samples: number;
  readonly seqLen: number;
};

/** The options that the first release lacked. They are optional in `Options`, so that its programs still compile. */
type Optional =
  | Limit
  | "adapter"
  | "arithmetic"
  | "balanceNorms"
  | "bitsPerWeight"
  | "captureShare"
  | "clipTails"
  | "effort"
  | "grid"
  | "iterate"
  | "normMeans"
  | "optionsVersion"
  | "scales"
  | "sharedHessians"
  | "size"
  | "tensorType"
  | "tuning"
  | "windows";

/** The options of a run. Null stands for a default that depends on the model, the text or the machine. */
export type Options = Omit<CompleteOptions, Optional> & Partial<Pick<CompleteOptions, Optional>>;

/** Removes the `Limit` options, for a record that is to be the same on any machine. */
export function withoutLimits<Given extends Partial<Options>>(
  { threads: _threads, memory: _memory, deviceMemory: _deviceMemory, ...rest }: Given,
): Omit<Given, Limit> {
  return rest;
}

/** The value of each option that neither a flag nor the preset gives. Together they are the paper's method. */
export const DEFAULTS: CompleteOptions = {
  model: "distilbert/distilgpt2",
  adapter: true,
  calibration: "sotu",
  eval: ["sotu"],
  tasks: null,
  taskLimit: null,
  textColumn: null,
  textEncoding: null,
  preset: "default",
  rotation: "thinquant",
  rotations: null,
  select: "probe",
  learn: "r1,r2",
  online: "r3,r4",
  balance: "off",
  balanceRank: null,
  weights: "gptq",
  bits: "w4a4kv4",
  groupSize: null,
  asymmetricWeights: false,
  clip: 1,
  headClip: null,
  downClip: null,
  kvClip: 1,
  damping: 0.01,
  directions: 8192,
  budget: null,
  seed: 0,
  samples: null,
  seqLen: null,
  evalWindows: null,
  shards: 1,
  device: "auto",
  threads: null,
  memory: null,
  deviceMemory: null,
  store: ".thinquant",
  ...BASELINE_DEFAULTS,
  effort: null,
  size: null,
  bitsPerWeight: null,
  tensorType: null,
  sharedHessians: false,
  grid: "integer",
  balanceNorms: false,
  scales: "f16",
  iterate: "objective",
  arithmetic: "f32",
  windows: "first",
  normMeans: false,
  captureShare: 1,
  clipTails: false,
  tuning: "first",
  optionsVersion: OPTIONS_VERSION,
};

/** A run's precision as titles show it, such as W4A4KV4, Q4_K_M, NVFP4 W4A4KV8, 12GB or 3.5bpw. */
export function precisionOf({ bits, grid = "integer", size, bitsPerWeight }: Options): string {
  const format = servedFormat(grid);
  if (!format || (format.grid && !parseBits(bits).weights)) return bits.toUpperCase();
  if (bitsPerWeight) return `${bitsPerWeight}bpw`;
  if (size) return `${size}`.replaceAll(" ", "").replace(/\d$/, "$&B");
  // The name of an integer format says no more than its bits do.
  if (format.integers) return bits.toUpperCase();
  return (bits === format.bits ? grid : `${grid} ${bits}`).toUpperCase();
}

/** An option's flag: `kvClip` is `--kv-clip`. */
export function flagOf(name: string): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

/** The flag that switches an option off: `clipTails` is `--no-clip-tails`. */
export function negatedFlagOf(name: string): string {
  return flagOf(name).replace("--", "--no-");
}
