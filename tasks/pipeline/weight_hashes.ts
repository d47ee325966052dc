import { setImmediate } from "node:timers/promises";
import { type Checkpoint, checkWeights } from "../../models/checkpoint/checkpoint.ts";
import type { Store } from "../../workflow/store.ts";

/**
 * Gives the hashes of a checkpoint's files. While other threads hash large files, this one starts on `checkWeights`,
 * which a later call completes. That call also reports any fault, since not every command needs the weights.
 */
export async function hashWeightFiles(store: Store, model: Checkpoint): Promise<string[]> {
  let isHashing = true;
  let checking: Promise<void> | undefined;
  const mayGoOn = async (): Promise<boolean> => {
    // The check reads synchronously, so the other threads' messages arrive only here.
    await setImmediate();
    return isHashing;
  };
  const startChecking = (): void => {
    checking = checkWeights(model, mayGoOn).catch(() => {});
  };
  try {
    return await store.hashFiles(model.files, startChecking);
  } finally {
    isHashing = false;
    await checking;
  }
}
