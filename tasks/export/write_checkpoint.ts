/** The last steps of every writer of a safetensors checkpoint. */
import { withoutDrafter } from "../../models/checkpoint/drafter.ts";
import type { FloatType } from "../../models/decoder.ts";
import { untyingNotes } from "./checkpoint_model.ts";
import type { FinishedRun, PlannedRun } from "./format.ts";
import { fittingDrafterTensors, towerEntries, towerNotes } from "./towers.ts";
import { configFor, type Entry, FLOATS, writeShards } from "./weight_files.ts";

/** The tensors of a language model, its float type, and whether its head is its embedding table. */
interface LanguageModel {
  readonly entries: readonly Entry[];
  readonly dtype: FloatType;
  readonly tied: boolean;
}

/** Writes the language model with the original's towers and drafter. Gives the config, and notes on those. */
export async function writeCheckpoint(
  folder: string,
  planned: PlannedRun,
  finished: FinishedRun,
  { entries, dtype, tied }: LanguageModel,
): Promise<{ config: ReturnType<typeof configFor>; notes: string[] }> {
  await writeShards(folder, [...entries, ...await towerEntries(planned, finished)], planned.run.reporter);
  const { config } = planned.checkpoint;
  const hasDrafter = fittingDrafterTensors(planned).length > 0;
  return {
    config: configFor(hasDrafter ? config : withoutDrafter(config), dtype, tied),
    notes: [...untyingNotes(planned, tied, FLOATS[dtype].bytes), ...towerNotes(planned, { exported: true })],
  };
}
