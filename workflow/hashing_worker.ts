/** The thread that hashes large files for a `Hasher`. */
import { messageOf } from "../base/errors.ts";
import { searchableChunk } from "../kernels/cpu/wasm_halves.ts";
import { type HashMessage, type HashRequest, type HashResult, RunningHash } from "./hashing.ts";

declare const self: {
  onmessage(event: MessageEvent<HashRequest>): void;
  postMessage(message: HashMessage): void;
};

/** Progress is reported in steps of at least this many bytes, because each message wakes the main thread. */
const PROGRESS_BYTES = 2 ** 25;

self.onmessage = ({ data: request }): void => {
  try {
    self.postMessage({ result: hashFile(request) });
  } catch (error) {
    self.postMessage({ failure: messageOf(error) });
  }
};

function hashFile(request: HashRequest): HashResult {
  using file = Deno.openSync(request.path);
  const hash = new RunningHash(request);
  // The thread reads for itself, into a chunk that stays in its core's cache until it is hashed and scanned.
  const chunk = searchableChunk();
  let unreportedBytes = 0;
  for (let count = file.readSync(chunk); count !== null; count = file.readSync(chunk)) {
    hash.add(chunk.subarray(0, count));
    unreportedBytes += count;
    if (unreportedBytes < PROGRESS_BYTES) continue;
    self.postMessage({ advance: unreportedBytes });
    unreportedBytes = 0;
  }
  self.postMessage({ advance: unreportedBytes });
  return hash.finish();
}
