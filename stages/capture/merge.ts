import { range } from "../../base/array.ts";
import { Averages, type Sums } from "../../base/averages.ts";
import { withPrefix } from "../../base/records.ts";
import { r2, r2Site } from "../../models/rotations/names.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { blockFile, readArrays, writeArrays } from "../arrays.ts";
import type { Run } from "../run.ts";
import { type CaptureSummary, R1_FILE, readMoments, SAMPLE, shortlistSize } from "./artifact.ts";
import { type SearchState, type SearchSummary, withoutCandidateIds } from "./search.ts";
import { mergeSearches } from "./search_merge.ts";

/** The prefix of the sums that a shard stores in the place of means. */
export const SUMS = "sums.";

/** Writes capture's files from those of its shards, reading one file at a time. */
export async function mergeCaptures(
  { model: { decoder } }: Run,
  work: Workspace,
  shards: readonly Artifact<CaptureSummary>[],
): Promise<CaptureSummary> {
  const searches: Record<string, SearchSummary> = {};
  const merge = async (rotation: string, file: string, size: number): Promise<SearchState["arrays"]> => {
    const prefix = `${rotation.slice(0, 2)}.`;
    let merged: SearchState | undefined;
    for (const shard of shards) {
      const state = { arrays: await readArrays(shard, file, prefix), summary: shard.summary.searches[rotation] };
      merged = merged ? mergeSearches(merged, state, size) : state;
    }
    searches[rotation] = merged!.summary;
    return withPrefix(prefix, withoutCandidateIds(merged!.arrays));
  };
  await writeArrays(work, R1_FILE, await merge("r1", R1_FILE, shortlistSize(decoder)));
  for (const layer of range(decoder.layers)) {
    const site = r2Site(decoder, layer);
    const moments = new Averages();
    for (const shard of shards) moments.absorb(await readArrays<Sums>(shard, blockFile(layer), SUMS));
    await writeArrays(work, blockFile(layer), {
      ...(site && await merge(r2(layer), blockFile(layer), site.producer.heads)),
      ...withPrefix(SAMPLE, await readArrays(shards[0], blockFile(layer), SAMPLE)),
      // A shard's own moments are those of the weights, which are the same in all.
      ...withPrefix("moments.", { ...moments.means(), ...await readMoments(shards[0], layer) }),
    });
  }
  return { searches };
}
