import type { Run } from "../../stages/run.ts";

/** What went to and from a GPU, and to disk for lack of memory. A read-back is one wait for the GPU. */
export interface Transfers {
  readonly readBacks: number;
  readonly uploadedBytes: number;
  readonly downloadedBytes: number;
  readonly spooledBytes: number;
}

/** The transfers that this process has made so far. */
export function transfersOf({ backend, budget: { spooledBytes } }: Run): Transfers {
  const { readBacks = 0, uploadedBytes = 0, downloadedBytes = 0 } = backend.traffic ?? {};
  return { readBacks, uploadedBytes, downloadedBytes, spooledBytes };
}
