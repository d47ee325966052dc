/** The worker of `WasmPool`. It does each job in place on the sender's arrays, and posts a message when it is done. */
import { runJob } from "./wasm_kernels.ts";
import type { SharedJob } from "./wasm_pool.ts";

declare const self: MessagePort;

self.onmessage = ({ data: job }: MessageEvent<SharedJob>) => {
  const arrays = Object.entries(job.arrays).map(([name, { address, bytes, shape }]) => {
    const buffer = Deno.UnsafePointerView.getArrayBuffer(Deno.UnsafePointer.create(address)!, bytes);
    return [name, { data: new Float32Array(buffer), shape }];
  });
  runJob({ ...job, arrays: Object.fromEntries(arrays) });
  self.postMessage(null);
};
