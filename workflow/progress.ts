import process from "node:process";
import type { Progress, Reporter } from "../base/reporter.ts";
import { formatBytes, formatSeconds } from "../base/units.ts";

const BAR_WIDTH = 24;
/** A log gets its first line of progress after a minute, and then ever fewer, down to one in ten minutes. */
const MIN_LOG_INTERVAL_MS = 60_000;
const MAX_LOG_INTERVAL_MS = 600_000;
const REDRAW_INTERVAL_MS = 100;
const CLEAR_LINE = "\r\x1b[2K";

/** Where a reporter writes. */
export interface Terminal {
  /** Whether a line can be drawn over. If not, as in a log file, progress is a new line now and then. */
  readonly interactive: boolean;
  write(text: string): void;
  /** The width of a line. A longer one would wrap, and could not be drawn over. */
  columns?(): number;
  /** Milliseconds since any fixed moment. */
  now(): number;
}

const standardError: Terminal = {
  interactive: Deno.stderr.isTerminal(),
  write(text): void {
    Deno.stderr.writeSync(new TextEncoder().encode(text));
  },
  columns: () => process.stderr.columns,
  now: () => performance.now(),
};

/** Shows progress with the time left, notes and warnings on standard error. */
export function terminalReporter(terminal: Terminal = standardError): Reporter {
  const print = (line: string, end = "\n"): void =>
    terminal.write(`${terminal.interactive ? CLEAR_LINE : ""}${printable(line)}${end}`);
  return {
    info: (message) => print(message),
    warn: (message) => print(`Warning: ${message}`),
    // Kernels keep the thread busy, so the display is drawn when work is reported and not by a timer.
    progress(label, total, { done: doneEarlier = 0, unit } = {}): Progress {
      const start = terminal.now();
      let done = doneEarlier;
      let lastDrawn = start;
      if (doneEarlier > 0) print(`${label}: going on from ${Math.floor(100 * doneEarlier / total)}%`);
      return {
        advance(amount = 1): void {
          done += amount;
          const logInterval = Math.min(Math.max(MIN_LOG_INTERVAL_MS, lastDrawn - start), MAX_LOG_INTERVAL_MS);
          const interval = terminal.interactive ? REDRAW_INTERVAL_MS : logInterval;
          if (terminal.now() - lastDrawn < interval) return;
          lastDrawn = terminal.now();
          const share = Math.min(1, done / total);
          const elapsedSeconds = (lastDrawn - start) / 1000;
          const secondsLeft = Math.max(0, elapsedSeconds * (total - done) / (done - doneEarlier || 1));
          const size = unit ? ` of ${formatBytes(total)}` : "";
          const status = `${Math.floor(100 * share)}%${size}, ${formatSeconds(secondsLeft)} left`;
          if (terminal.interactive) print(barLine(label, share, status, terminal.columns?.() || Infinity), "");
          else print(`${label}: ${status}`);
        },
        [Symbol.dispose](): void {
          const time = formatSeconds((terminal.now() - start) / 1000);
          // Fractional amounts may add up to slightly less than the total.
          if (done < total * (1 - 1e-6)) print(`${label}: stopped after ${time}`);
          else print(`${label}: done in ${time}${unit ? ` (${formatBytes(total)})` : ""}`);
        },
      };
    },
  };
}

/** Draws a progress bar in a line that is narrower than `columns`. The bar shrinks first, and then the label. */
function barLine(label: string, share: number, status: string, columns: number): string {
  const room = Math.max(0, columns - status.length - 2);
  const width = Math.min(BAR_WIDTH, room - label.length - 1);
  const bar = width > 0 ? ` ${"█".repeat(Math.round(width * share)).padEnd(width, "░")}` : "";
  return `${label.slice(0, room)}${bar} ${status}`.slice(0, columns - 1);
}

/** Replaces the control characters by which a file's name or content could steer a terminal. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n]/gu, "\ufffd");
}
