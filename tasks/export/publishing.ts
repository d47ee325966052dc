/** The options of an export that concern its upload, and change none of its weights. */
import { InputError } from "../../base/errors.ts";
import { parseFileSize } from "../../base/units.ts";
import type { PlannedRun } from "./format.ts";

/** The flags `--repo` and `--split-size`. */
export interface PublishingOptions {
  /** The repository on the hub that the folder is meant for, as `owner/name`. Nothing is uploaded. */
  readonly repo?: string;
  /** The largest size of one GGUF file, such as `45GB`. A larger model is split into several files. */
  readonly splitSize?: string;
}

/** The hub's rule for the owner and for the name of a repository, apart from the ban on `--` and `..`. */
const REPO_PART = /^\w(?:[\w.-]{0,94}\w)?$/;

/** Checks the options for an export as `format`, and gives them as the writers take them. */
export function checkPublishing(
  { repo, splitSize }: PublishingOptions,
  format: string,
): Pick<PlannedRun, "repo" | "splitBytes"> {
  if (repo !== undefined && !isRepoId(repo)) {
    throw new InputError(`--repo must be a hub id like my-name/my-model-GGUF, not ${JSON.stringify(repo)}.`);
  }
  if (splitSize === undefined) return { repo };
  const splitBytes = parseFileSize(String(splitSize));
  if (splitBytes === undefined) {
    throw new InputError(`--split-size must be a size like 45GB or 500MiB, not ${JSON.stringify(splitSize)}.`);
  }
  if (format !== "gguf") throw new InputError(`--split-size splits only GGUF files, and the format is ${format}.`);
  return { repo, splitBytes };
}

function isRepoId(repo: string): boolean {
  const parts = String(repo).split("/");
  return parts.length === 2 && parts.every((part) => REPO_PART.test(part)) && !/--|\.\./.test(repo);
}
