/** The worker of `NativeCalls`. It makes each call that it receives, and posts the result under the same id. */
import { callNonBlocking, type NativeCall } from "./native_calls.ts";

declare const self: MessagePort;

self.onmessage = async ({ data: call }: MessageEvent<NativeCall & { id: number }>) => {
  const result = await callNonBlocking(call);
  self.postMessage({ id: call.id, result });
};
