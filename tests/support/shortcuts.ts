/**
 * Spares the tests of whole runs two costs that check nothing. Importing this file is enough. It has no effect on child
 * processes, or on the tests of the kernels and of the store, which do not import it.
 */
import { Buffer } from "node:buffer";
import { OnnxRuntime } from "../../kernels/cpu/onnx_runtime.ts";

/** A run compiles a few hundred graphs, so the one that was used longest ago is no longer running. */
const MAX_SHARED_SESSIONS = 2048;

const { sessionOf } = OnnxRuntime.prototype;
/** The object that owns each shared session, by its cores and its model's bytes, in the order of their last use. */
const sharedOwners = new Map();
const keys = new WeakMap();
let sharesSessions = true;

// Compiling is a third of a tiny run, and the runs of one test file compile mostly the same graphs.
OnnxRuntime.prototype.sessionOf = function (owner, model, cores) {
  if (!sharesSessions || typeof model === "string") return sessionOf.call(this, owner, model, cores);
  const key = keys.getOrInsertComputed(owner, () => cores + Buffer.from(model).toString("latin1"));
  const shared = sharedOwners.get(key) ?? {};
  sharedOwners.delete(key);
  sharedOwners.set(key, shared);
  releaseAllBut(MAX_SHARED_SESSIONS);
  return sessionOf.call(this, shared, model, cores);
};

function releaseAllBut(count) {
  for (const [key, owner] of sharedOwners) {
    if (sharedOwners.size <= count) return;
    OnnxRuntime.get().releaseSession(owner);
    sharedOwners.delete(key);
  }
}

globalThis.addEventListener("unload", () => releaseAllBut(0));

/** Lets each back end compile and release its own sessions, as outside the tests, until the result is disposed. */
export function withOwnSessions() {
  releaseAllBut(0);
  sharesSessions = false;
  return { [Symbol.dispose]: () => void (sharesSessions = true) };
}

// No test cuts the power, so none can tell whether a file has reached the disk. One that has is also slow to delete.
Deno.FsFile.prototype.sync = Deno.FsFile.prototype.syncData = () => Promise.resolve();
