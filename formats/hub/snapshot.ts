/** What the path of a file in the Hugging Face cache says about where the file came from. */
import { createHash } from "node:crypto";

/** A model on the hub, at the commit that its files came from. */
export interface HubModel {
  readonly id: string;
  /** The full hash. It is absent if the files came from a mirror that names no commits. */
  readonly commit?: string;
}

const SNAPSHOT_FILE = /[\\/]models--(?<folder>\w[\w.-]*)[\\/]snapshots[\\/](?<commit>[0-9a-f]{40})[\\/][^\\/]+$/;

/** Gives the hash under which the cache holds a revision whose true commit the mirror did not name. */
export function standInCommit(revision: string): string {
  return createHash("sha1").update(`unknown commit of ${revision}`).digest("hex");
}

/**
 * Gives the model that has the file at `path` in its top folder, or undefined if the path is not in a cache. `revision`
 * is the branch or tag that was asked for.
 */
export function hubModelOf(path: string, revision = "main"): HubModel | undefined {
  const groups = SNAPSHOT_FILE.exec(path)?.groups;
  if (!groups) return undefined;
  const id = groups.folder.replace("--", "/");
  return groups.commit === standInCommit(revision) ? { id } : { id, commit: groups.commit };
}
