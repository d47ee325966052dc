/** A worker of `RowThreads`. */
import { type RowWorkerSetup, serveRows } from "./row_threads.ts";

declare const self: { onmessage(event: MessageEvent<RowWorkerSetup>): void };

self.onmessage = ({ data }): void => serveRows(data);
