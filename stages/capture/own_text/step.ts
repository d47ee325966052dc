import { join } from "node:path";
import { discard, firstNonFinite, type NdArray, range, rowsOf } from "../../../base/array.ts";
import { nonFinite } from "../../../base/errors.ts";
import { Random } from "../../../base/random.ts";
import { readNpy, writeNpy } from "../../../formats/npy.ts";
import { cacheBytes } from "../../../models/batch_cache.ts";
import { BatchDecoding } from "../../../models/batch_decoding.ts";
import type { Step } from "../../../workflow/graph.ts";
import { sha256 } from "../../../workflow/hashing.ts";
import type { Artifact, Workspace } from "../../../workflow/store.ts";
import { roomFor } from "../../footprint.ts";
import { ownTextKey } from "../../keys.ts";
import type { Run } from "../../run.ts";
import { sharded, type Span } from "../../shards.ts";
import { type Openings, passagesIn } from "./openings.ts";
import { Passage } from "./passage.ts";
import { writingWeights } from "./weights.ts";

const [TOKENS_FILE, TEXT_FILE] = ["tokens.npy", "text.txt"];
/** The share of the room that weights may take. The caches have the rest. */
const WEIGHTS_SHARE = 0.85;
/** The most passages at a time. An interruption loses one batch, and more would not make the products faster. */
const LARGEST_BATCH = { cpu: 128, webgpu: 256 };

/** Windows that the model is yet to write. */
export interface OwnText {
  readonly windows: number;
  readonly openings: Openings;
}

/** What is known of them once they are written. */
export interface OwnTextSummary {
  /** Of the file that holds them as text. */
  readonly textSha256: string;
}

type Tokens = NdArray<Int32Array>;

/** The part of capture in which the model writes its own calibration text. */
export function ownTextStep(run: Run, { windows, openings }: OwnText): Step<OwnTextSummary> {
  const finish = async (work: Workspace, tokens: Tokens): Promise<OwnTextSummary> => {
    const text = range(windows).map((i) => openings.decode(rowsOf(tokens, i, i + 1).data)).join("\n\n");
    await work.write(TOKENS_FILE, (path) => writeNpy(path, tokens));
    await work.write(TEXT_FILE, (path) => Deno.writeTextFile(path, text));
    run.reporter.info(`The model's own text is in ${work.path(TEXT_FILE)}`);
    return { textSha256: sha256(text) };
  };
  const whole: Step<OwnTextSummary> = {
    ...ownTextKey(run, windows, openings.hash),
    build: async (work) => await finish(work, await write(run, openings, [0, windows], work)),
  };
  return sharded(run, windows, whole, {
    async part(work, span): Promise<null> {
      const tokens = await write(run, openings, span, work);
      await work.write(TOKENS_FILE, (path) => writeNpy(path, tokens));
      return null;
    },
    async merge(work, shards): Promise<OwnTextSummary> {
      const parts = await Array.fromAsync(shards, async (shard) => [...(await readOwnText(shard)).data]);
      return await finish(work, { data: Int32Array.from(parts.flat()), shape: [windows, run.recipe.windowLength] });
    },
  });
}

/** The windows `[count, length]` that the step wrote. */
export async function readOwnText({ path }: Artifact): Promise<Tokens> {
  return await readNpy(join(path, TOKENS_FILE)) as Tokens;
}

/** Each passage has draws of its own, so it is the same in any batch and shard. A checkpoint counts the finished ones. */
async function write(run: Run, openings: Openings, [start, end]: Span, work: Workspace<number>): Promise<Tokens> {
  const { backend, model, model: { decoder, decoder: { vocabulary } }, reporter } = run;
  const { seed, windowLength } = run.recipe;
  const { count, length } = passagesIn(windowLength);
  const total = (end - start) * count;
  const tokens = work.resumed
    ? await readNpy(work.resumed.path(TOKENS_FILE)) as Tokens
    : { data: new Int32Array((end - start) * windowLength), shape: [end - start, windowLength] };
  let done = work.resumed?.state ?? 0;
  using progress = reporter.progress("capture of the model's own text", total * (length - 1), {
    done: done * (length - 1),
  });
  const room = roomFor("capture", run).device;
  using weights = await writingWeights(backend, model, WEIGHTS_SHARE * room, work.scratch);
  // Logits are held in pieces, joined, and on the host. One block's cache is held twice while it grows.
  const each = cacheBytes(decoder, length) * (1 + 1 / decoder.layers) + 12 * vocabulary;
  const most = Math.max(2, Math.min(LARGEST_BATCH[backend.name], Math.floor((room - weights.bytes) / each)));
  while (done < total) {
    const size = Math.ceil((total - done) / Math.ceil((total - done) / most));
    const passages = range(size).map((i) => start * count + done + i).map((number) =>
      new Passage(openings, Math.floor(number / count), length, new Random(seed, `own text ${number}`))
    );
    using decoding = new BatchDecoding(backend, model, weights, length);
    for (const place of range(length - 1)) {
      const logits = await decoding.feed(passages.map(({ tokens }) => tokens[place]));
      if (firstNonFinite(logits.data) >= 0) throw nonFinite("the head");
      for (const [i, passage] of passages.entries()) {
        if (passage.tokens.length === place + 1) passage.extend(rowsOf(logits, i, i + 1).data);
      }
      discard(logits);
      progress.advance(size);
    }
    for (const passage of passages) {
      const [window, offset] = [Math.floor(done / count), done++ % count * length];
      tokens.data.set(passage.tokens.slice(0, Math.min(length, windowLength - offset)), window * windowLength + offset);
    }
    if (done < total) await work.checkpoint(done, { [TOKENS_FILE]: (path) => writeNpy(path, tokens) });
  }
  return tokens;
}
