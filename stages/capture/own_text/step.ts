import { join } from "node:path";
import { range, rowsOf } from "../../../base/array.ts";
import { readNpy, writeNpy } from "../../../formats/npy.ts";
import type { Step } from "../../../workflow/graph.ts";
import { sha256 } from "../../../workflow/hashing.ts";
import type { Artifact, Workspace } from "../../../workflow/store.ts";
import { ownTextKey } from "../../keys.ts";
import type { Run } from "../../run.ts";
import { sharded } from "../../shards.ts";
import { generateWindows, type TokenIds, TOKENS_FILE } from "./generate.ts";
import type { Openings } from "./openings.ts";

/** The decoded text, which is there for people to read. */
const TEXT_FILE = "text.txt";

/** A request for calibration windows that the model writes itself. */
export interface OwnText {
  readonly windows: number;
  readonly openings: Openings;
}

/** The summary of the step that wrote those windows. */
export interface OwnTextSummary {
  /** The SHA-256 of the decoded text. */
  readonly textSha256: string;
}

/** The part of the capture stage in which the model writes its own calibration text. */
export function ownTextStep(run: Run, { windows, openings }: OwnText): Step<OwnTextSummary> {
  const storeText = async (work: Workspace, tokens: TokenIds): Promise<OwnTextSummary> => {
    const text = range(windows).map((i) => openings.decode(rowsOf(tokens, i, i + 1).data)).join("\n\n");
    await work.write(TOKENS_FILE, (path) => writeNpy(path, tokens));
    await work.write(TEXT_FILE, (path) => Deno.writeTextFile(path, text));
    run.reporter.info(`The model's own text is in ${work.path(TEXT_FILE)}`);
    return { textSha256: sha256(text) };
  };
  const unsharded: Step<OwnTextSummary> = {
    ...ownTextKey(run, windows, openings.hash),
    build: async (work) => await storeText(work, await generateWindows(run, openings, [0, windows], work)),
  };
  return sharded(run, windows, unsharded, {
    async part(work, span): Promise<null> {
      const tokens = await generateWindows(run, openings, span, work);
      await work.write(TOKENS_FILE, (path) => writeNpy(path, tokens));
      return null;
    },
    async merge(work, shards): Promise<OwnTextSummary> {
      const parts = await Array.fromAsync(shards, async (shard) => [...(await readOwnText(shard)).data]);
      return await storeText(work, { data: Int32Array.from(parts.flat()), shape: [windows, run.recipe.windowLength] });
    },
  });
}

/** Reads the token ids `[windows, length]` that `ownTextStep` stored. */
export async function readOwnText({ path }: Artifact): Promise<TokenIds> {
  return await readNpy(join(path, TOKENS_FILE)) as TokenIds;
}
