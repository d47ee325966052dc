/** The thread that hashes one large file for `digestOf`. */
import { messageOf } from "../base/errors.ts";
import { type HashMessage, streamDigest } from "./hashing.ts";

const scope = self as unknown as {
  onmessage(event: MessageEvent<string>): void;
  postMessage(message: HashMessage): void;
};

scope.onmessage = async ({ data: path }): Promise<void> => {
  try {
    scope.postMessage({ digest: await streamDigest(path, (advance) => scope.postMessage({ advance })) });
  } catch (error) {
    scope.postMessage({ failure: messageOf(error) });
  }
};
