import type { Progress, Reporter } from "../base/reporter.ts";
import { formatBytes, formatSeconds } from "../base/units.ts";

const BAR = 24;
const CLEAR_LINE = "\r\x1b[2K";

/** Where a reporter writes. */
export interface Terminal {
  /** Whether a line can be drawn over. If not, as in a log file, progress is a new line now and then. */
  readonly interactive: boolean;
  write(text: string): void;
  /** Milliseconds since any fixed moment. */
  now(): number;
}

const standardError: Terminal = {
  interactive: Deno.stderr.isTerminal(),
  write: (text) => void Deno.stderr.writeSync(new TextEncoder().encode(text)),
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
          if (terminal.now() - shown < (terminal.interactive ? 100 : 10_000)) return;
          shown = terminal.now();
          const share = Math.min(1, done / total);
          const left = formatSeconds(Math.max(0, (shown - start) / 1000 * (total - done) / (done - before || 1)));
          const extent = `${Math.floor(100 * share)}%${unit ? ` of ${formatBytes(total)}` : ""}, ${left} left`;
          if (!terminal.interactive) return print(`${label}: ${extent}`);
          print(`${label} ${"█".repeat(Math.round(BAR * share)).padEnd(BAR, "░")} ${extent}`, "");
        },
        [Symbol.dispose](): void {
          const outcome = done >= total * (1 - 1e-6) ? "done in" : "stopped after";
          print(`${label}: ${outcome} ${formatSeconds((terminal.now() - start) / 1000)}`);
        },
      };
    },
  };
}

/** Text without the control characters by which a file's name or content could steer a terminal. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n]/gu, "\ufffd");
}
