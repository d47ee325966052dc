import process from "node:process";
import type { Progress, Reporter } from "../base/reporter.ts";
import { formatBytes, formatSeconds } from "../base/units.ts";

const BAR = 24;
/** A log gets its first line of progress after a minute, and then ever fewer, down to one in ten minutes. */
const [FIRST_LOG_MS, LAST_LOG_MS] = [60_000, 600_000];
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
  write: (text) => void Deno.stderr.writeSync(new TextEncoder().encode(text)),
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
    progress(label, total, { done: before = 0, unit } = {}): Progress {
      const start = terminal.now();
      let [done, shown] = [before, start];
      if (before > 0) print(`${label}: going on from ${Math.floor(100 * before / total)}%`);
      return {
        advance(amount = 1): void {
          done += amount;
          const pause = terminal.interactive ? 100 : Math.min(Math.max(FIRST_LOG_MS, shown - start), LAST_LOG_MS);
          if (terminal.now() - shown < pause) return;
          shown = terminal.now();
          const share = Math.min(1, done / total);
          const left = formatSeconds(Math.max(0, (shown - start) / 1000 * (total - done) / (done - before || 1)));
          const extent = `${Math.floor(100 * share)}%${unit ? ` of ${formatBytes(total)}` : ""}, ${left} left`;
          if (!terminal.interactive) return print(`${label}: ${extent}`);
          print(barLine(label, share, extent, terminal.columns?.() || Infinity), "");
        },
        [Symbol.dispose](): void {
          const time = formatSeconds((terminal.now() - start) / 1000);
          if (done < total * (1 - 1e-6)) print(`${label}: stopped after ${time}`);
          else print(`${label}: done in ${time}${unit ? ` (${formatBytes(total)})` : ""}`);
        },
      };
    },
  };
}

/** A line that is narrower than `columns`. The bar shrinks first, and then the label. */
function barLine(label: string, share: number, extent: string, columns: number): string {
  const room = Math.max(0, columns - extent.length - 2);
  const width = Math.min(BAR, room - label.length - 1);
  const bar = width > 0 ? ` ${"█".repeat(Math.round(width * share)).padEnd(width, "░")}` : "";
  return `${label.slice(0, room)}${bar} ${extent}`.slice(0, columns - 1);
}

/** Text without the control characters by which a file's name or content could steer a terminal. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n]/gu, "\ufffd");
}
