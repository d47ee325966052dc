/** A worker of `SolverThreads`. It solves every problem that no other thread has claimed, from the last to the first. */
import { solveAdmm } from "./admm.ts";
import type { SolverReply, SolverRequest } from "./solver_threads.ts";

declare const self: {
  onmessage(event: MessageEvent<SolverRequest>): void;
  postMessage(message: SolverReply): void;
};

self.onmessage = async ({ data: { problems, claims } }): Promise<void> => {
  for (const [index, { start, coordinates, schedule }] of [...problems.entries()].reverse()) {
    if (Atomics.exchange(claims, index, 1) === 1) continue;
    self.postMessage({ index, solution: await solveAdmm(start, coordinates, schedule) });
  }
};
