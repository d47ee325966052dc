/** The thread that hashes one large file for `digestOf`. */
import { messageOf } from "../base/errors.ts";
import { type HashMessage, streamDigest } from "./hashing.ts";

declare const self: {
  onmessage(event: MessageEvent<string>): void;
  postMessage(message: HashMessage): void;
};

self.onmessage = async ({ data: path }): Promise<void> => {
  try {
    const digest = await streamDigest(path, (bytes) => self.postMessage({ advance: bytes }));
    self.postMessage({ digest });
  } catch (error) {
    self.postMessage({ failure: messageOf(error) });
  }
};
