import { sizeOf, sumOf } from "../../base/array.ts";
import { RunError } from "../../base/errors.ts";
import { formatBytes } from "../../base/units.ts";
import { streamWidth } from "../../models/carried.ts";
import type { Decoder, FloatType } from "../../models/decoder.ts";
import { linearWeights, normCount, widestSite } from "../../models/sizes.ts";
import { footprintOf, roomFor } from "../../stages/footprint.ts";
import type { Recipe } from "../../stages/recipe.ts";
import type { Run } from "../../stages/run.ts";
import type { Step } from "../../workflow/graph.ts";
import { freeDiskBytes } from "../../workflow/store.ts";
import { type Stage, STAGES } from "./plan.ts";
import type { Prepared } from "./prepare.ts";

/** What some stages will take, in bytes. */
export interface Estimate {
  readonly memory: number;
  /** What stays in the store. */
  readonly stored: number;
  /** That, and the most that is on disk only while a stage runs. */
  readonly disk: number;
}

/** Estimates memory and disk from the model's shapes alone. With `run`, hidden states take the room that it has for them. */
export function estimate(
  decoder: Decoder,
  dtype: FloatType,
  recipe: Recipe,
  stages: readonly Stage[],
  run?: Run,
): Estimate {
  const { layers, hidden, headSize, vocabulary, layerInputs } = decoder;
  const {
    calibrationWindows: samples,
    windowLength: seqLen,
    thinquant: { directions },
    rounding: { method: weights },
  } = recipe;
  const [linear, grid] = [linearWeights(decoder), recipe.weightFormat?.grid];
  const floats = (...shape: number[]): number => 4 * sizeOf(shape);
  const streams = weights === "rtn" ? 0 : weights === "gptq" ? 1 : 2;
  const states = floats(samples, seqLen, streamWidth(decoder));
  const inputs = run?.backend.capabilities.separateMemory ? 0 : floats(samples, seqLen, widestSite(decoder));
  // A stage keeps its last checkpoint until the next one is whole, hence two copies of its states.
  const needs: Partial<Record<Stage, { stored: number; held?: number; saved?: number }>> = {
    capture: {
      stored: recipe.rotation === "dartquant"
        ? 1.5 * normCount(decoder) * recipe.dartquant.sampleShare * states
        : floats(directions, hidden / 4 + layers * headSize),
      held: states,
      saved: 2 * states,
    },
    fold: {
      stored: (dtype === "f32" ? 4 : 2) *
        (linear + 2 * vocabulary * hidden + layers * (layerInputs ? layerInputs.words * layerInputs.width : 0)),
    },
    // The store keeps scales in f32, which is twice what they count for.
    gptq: {
      stored: linear * (grid ? (grid.bits + 2 * grid.scaleBits([1, hidden]) / hidden) / 8 : 0),
      held: streams * (states + inputs),
      saved: 2 * streams * states,
    },
    eval: { stored: floats(2, 2048, hidden), held: floats(16, seqLen, streamWidth(decoder)) },
  };
  const parts = stages.map((stage) => {
    const { stored = 0, held = 0, saved = 0 } = needs[stage] ?? {};
    const { device = 0, memory = 0, experts = 0 } = run ? roomFor(stage, run) : {};
    const spilled = Math.max(0, held - device - memory);
    const inMemory = run?.backend.capabilities.separateMemory
      ? Math.max(0, held - spilled - device)
      : held - spilled + (held && experts);
    return {
      stored,
      passing: saved + spilled,
      memory: footprintOf(stage, decoder, recipe, run?.backend).memory + inMemory,
    };
  });
  const stored = sumOf(parts, (part) => part.stored);
  return {
    memory: Math.max(...parts.map(({ memory }) => memory)),
    stored,
    disk: stored + Math.max(...parts.map(({ passing }) => passing)),
  };
}

/** Says what the steps that are `due` will take, and stops at once if the store's disk cannot hold it. */
export async function checkRoom(
  { run, run: { model, recipe, reporter }, store }: Prepared,
  due: readonly Step[],
): Promise<void> {
  const stages = [...new Set(due.map(({ stage }) => stage as Stage))];
  const { memory, disk } = estimate(model.decoder, model.dtype, recipe, stages, run);
  const named = stages.length === STAGES.length ? "all eight stages" : stages.join(", ");
  reporter.info(
    `To run: ${named}. Estimated: ${formatBytes(memory)} of memory, ${formatBytes(disk)} of disk.`,
  );
  const free = await freeDiskBytes(store.path);
  if (disk <= free) return;
  // What an interrupted run of these stages wrote is part of the estimate, and has its room already.
  const { removed } = await store.gc({ dryRun: true });
  const begun = removed.filter(({ reason, stage }) => reason === "unfinished" && stages.includes(stage as Stage));
  if (disk > begun.reduce((room, { bytes }) => room + bytes, free)) {
    throw new RunError(
      `This run needs about ${formatBytes(disk)} of disk, and ${store.path} has room for ${formatBytes(free)}. ` +
        "Free some space, run gc, or choose another --store.",
    );
  }
}
