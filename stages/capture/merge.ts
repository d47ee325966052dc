import { range } from "../../base/array.ts";
import { Averages, type Sums } from "../../base/averages.ts";
import { withPrefix } from "../../base/records.ts";
import { r2, r2Site } from "../../models/rotations/names.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { type Arrays, blockFile, readArrays, writeArrays } from "../arrays.ts";
import type { Run } from "../run.ts";
import {
  type CaptureSummary,
  MOMENTS_PREFIX,
  R1_FILE,
  R1_PREFIX,
  R2_PREFIX,
  readMoments,
  SAMPLE_PREFIX,
  shortlistSize,
  SUMS_PREFIX,
} from "./artifact.ts";
import { type SearchState, type SearchSummary, withoutCandidateIds } from "./search.ts";
import { mergeSearches } from "./search_merge.ts";

/** Merges the shards of a capture into the files of an unsharded one. It reads only one file at a time. */
export async function mergeCaptures(
  run: Run,
  work: Workspace,
  shards: readonly Artifact<CaptureSummary>[],
): Promise<CaptureSummary> {
  const { decoder } = run.model;
  const summaries: Record<string, SearchSummary> = {};

  /** Merges the shards' searches for one rotation, notes the summary, and returns the arrays to store. */
  const mergeRotation = async (rotation: string, file: string, prefix: string, size: number): Promise<Arrays> => {
    let merged: SearchState | undefined;
    for (const shard of shards) {
      const state = { arrays: await readArrays(shard, file, prefix), summary: shard.summary.searches[rotation] };
      merged = merged ? mergeSearches(merged, state, size) : state;
    }
    summaries[rotation] = merged!.summary;
    return withPrefix(prefix, withoutCandidateIds(merged!.arrays));
  };

  await writeArrays(work, R1_FILE, await mergeRotation("r1", R1_FILE, R1_PREFIX, shortlistSize(decoder)));
  for (const layer of range(decoder.layers)) {
    const file = blockFile(layer);
    const normMeans = new Averages();
    for (const shard of shards) normMeans.absorb(await readArrays<Sums>(shard, file, SUMS_PREFIX));
    const site = r2Site(decoder, layer);
    const r2Arrays = site ? await mergeRotation(r2(layer), file, R2_PREFIX, site.producer.heads) : {};
    // The sample comes from the first window, and the norms of the weights are the same in every shard.
    const sample = await readArrays(shards[0], file, SAMPLE_PREFIX);
    const weightNorms = await readMoments(shards[0], layer);
    await writeArrays(work, file, {
      ...r2Arrays,
      ...withPrefix(SAMPLE_PREFIX, sample),
      ...withPrefix(MOMENTS_PREFIX, { ...normMeans.means(), ...weightNorms }),
    });
  }
  return { searches: summaries };
}
