/** Finds a run like a finished one whose KL divergence is lower. */
import { InputError } from "../../base/errors.ts";
import { parseBits } from "../../formats/bits.ts";
import { bitsPerWeightOf } from "../../models/bits_per_weight.ts";
import type { Decoder } from "../../models/decoder.ts";
import { SERVED_FORMATS, servedFormat } from "../../models/grids/served.ts";
import type { CompressedTensorsSettings } from "../../models/grids/served/compressed_tensors.ts";
import { type ServedFormat, writerSettings } from "../../models/grids/served/format.ts";
import { unusualParts } from "../../models/parts.ts";
import { footprintOf } from "../../stages/footprint.ts";
import { bytesOf } from "../../workflow/sizes.ts";
import { changesToPreset, METHOD_OPTIONS, mostAccurateFirst, SIZE_OPTIONS } from "../export/preset_changes.ts";
import type { Trials } from "../export/trials.ts";
import type { Options, RunOptions } from "../options/schema.ts";
import type { ConfigPlan } from "../pipeline/config_plan.ts";
import { STAGES } from "../pipeline/plan.ts";

/** A file must grow by this many bits for each weight. That cuts the KL to well under half, whatever types it gets. */
const MIN_ADDED_BITS = 0.75;

/** With this many bits, so little is lost that no other run is suggested. */
const AMPLE_BITS = 8;

/**
 * The least width and calibration with which `best` was measured. On a tiny model with few tokens its balance and refit
 * overfit, and it can have twice the default's KL.
 */
const BEST_NEEDS = { hidden: 576, tokens: 16_384 };

/** Gives all flags of a more accurate run than that of `given`, or undefined if none is sure to be and would start. */
export async function moreAccurate(given: Partial<Options>, trials: Trials): Promise<Partial<Options> | undefined> {
  const current = await trials.plan(given);
  if (current instanceof InputError) return undefined;
  for (const changes of await candidates(given, current, trials)) {
    const flags = { ...given, ...changes };
    const plan = await trials.plan(flags);
    if (plan instanceof InputError || !addsEnough(plan, current) || !fitsMemory(plan)) continue;
    // Scores can be compared only on equal windows.
    const { seqLen } = current.run.options;
    return plan.run.options.seqLen === seqLen ? flags : { ...flags, seqLen };
  }
  return undefined;
}

/** The changes that may make a run more accurate, the cheapest first. */
async function candidates(given: Partial<Options>, { run }: ConfigPlan, trials: Trials): Promise<Partial<Options>[]> {
  const { options, recipe, model } = run;
  const format = recipe.weightFormat ? servedFormat(options.grid) : undefined;
  if (format) {
    const wider = SERVED_FORMATS.filter((other) => other.writer.name === format.writer.name && isWider(other, format));
    const byBits = mostAccurateFirst(wider).sort((a, b) => weightBits(a) - weightBits(b));
    return await Array.fromAsync(byBits, (other) => toFormat(given, options, other, trials));
  }
  const quantized = Object.entries({ w: "weights", a: "activations", kv: "kv" } as const)
    .map(([letter, part]) => ({ letter, bits: parseBits(options.bits)[part] }))
    .filter(({ bits }) => bits !== undefined);
  if (quantized.every(({ bits }) => bits! >= AMPLE_BITS)) return [];
  const moreBits = { bits: quantized.map(({ letter }) => `${letter}${AMPLE_BITS}`).join("") };
  if (!gainsFromBest(given, options, model.decoder)) return [moreBits];
  return [await changesToPreset(given, { preset: "best" }, [], model.decoder), moreBits];
}

/** Whether a run is like those of docs/results.md, in which the preset `best` beats the default and the paper's. */
function gainsFromBest(
  given: Partial<Options>,
  { preset, bits, samples, seqLen }: RunOptions,
  decoder: Decoder,
): boolean {
  const choosesMethod = METHOD_OPTIONS.some((name) => name !== "bits" && given[name] !== undefined);
  if (choosesMethod || !["default", "paper"].includes(preset) || !bits.startsWith("w4a4")) return false;
  return decoder.hidden >= BEST_NEEDS.hidden && samples * seqLen >= BEST_NEEDS.tokens;
}

function weightBits({ bits }: ServedFormat): number {
  return parseBits(bits).weights ?? Infinity;
}

function isWider(other: ServedFormat, format: ServedFormat): boolean {
  return weightBits(other) > weightBits(format) && weightBits(other) <= AMPLE_BITS;
}

/**
 * The changes to another served format. Activations and a KV cache that the run leaves alone stay unquantized, unless
 * vLLM would then reject the model's experts.
 */
async function toFormat(
  given: Partial<Options>,
  options: Options,
  format: ServedFormat,
  { decoder }: Trials,
): Promise<Partial<Options>> {
  const { activations, kv } = parseBits(options.bits);
  const floats = writerSettings<CompressedTensorsSettings>(format, "compressed-tensors")?.floats;
  const needsActivations = floats?.expertsNeedActivations && unusualParts(decoder).includes("experts");
  const activationBits = (activations || needsActivations) && (parseBits(format.bits).activations ?? activations);
  const bits = `w${weightBits(format)}${activationBits ? `a${activationBits}` : ""}${kv ? `kv${kv}` : ""}`;
  const target = { preset: format.name, ...(bits !== format.bits && { bits }) };
  return await changesToPreset(given, target, [...SIZE_OPTIONS, "optionsVersion"], decoder);
}

/** Names do not tell sizes: a narrow model gets wider types, and `--size` and `--tensor-type` overrule a preset. */
function addsEnough({ file, run }: ConfigPlan, current: ConfigPlan): boolean {
  if (!file || !current.file) return true;
  return bitsPerWeightOf(run.model, file.fileBytes - current.file.fileBytes) >= MIN_ADDED_BITS;
}

function fitsMemory({ run: { options, recipe, model } }: ConfigPlan): boolean {
  const limit = bytesOf(options.memory);
  return !limit || STAGES.every((stage) => footprintOf(stage, model.decoder, recipe).memory <= limit);
}
