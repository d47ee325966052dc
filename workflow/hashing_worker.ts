/** The thread that hashes large files for a `Hasher`. */
import { messageOf } from "../base/errors.ts";
import { hashHere, type HashMessage, type HashRequest } from "./hashing.ts";

declare const self: {
  onmessage(event: MessageEvent<HashRequest>): void;
  postMessage(message: HashMessage): void;
};

/** Progress is reported in steps of at least this many bytes, because each message wakes the main thread. */
const PROGRESS_BYTES = 2 ** 25;

self.onmessage = async ({ data: request }): Promise<void> => {
  let unreportedBytes = 0;
  const report = (): void => {
    self.postMessage({ advance: unreportedBytes });
    unreportedBytes = 0;
  };
  try {
    const result = await hashHere(request, (bytes) => {
      unreportedBytes += bytes;
      if (unreportedBytes >= PROGRESS_BYTES) report();
    });
    report();
    self.postMessage({ result });
  } catch (error) {
    self.postMessage({ failure: messageOf(error) });
  }
};
