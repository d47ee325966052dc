import assert from "node:assert/strict";
import { terminalReporter } from "../../workflow/progress.ts";

function terminal(interactive) {
  const state = { interactive, written: [], time: 0, write: (text) => state.written.push(text), now: () => state.time };
  return state;
}

Deno.test("a log gets ever rarer lines, with the time left at this run's own pace", () => {
  const log = terminal(false);
  {
    using progress = terminalReporter(log).progress("gptq", 100, { done: 50 });
    for (let i = 0; i < 50; i++) {
      log.time += 6000;
      progress.advance();
    }
  }
  assert.deepEqual(log.written, [
    "gptq: going on from 50%\n",
    "gptq: 60%, 4 min 0 s left\n",
    "gptq: 70%, 3 min 0 s left\n",
    "gptq: 90%, 1 min 0 s left\n",
    "gptq: done in 5 min 0 s\n",
  ]);
});

Deno.test("a terminal gets one line that is drawn over, and unfinished work is not called done", () => {
  const screen = terminal(true);
  {
    using progress = terminalReporter(screen).progress("model", 4096, { unit: "bytes" });
    screen.time = 30_000;
    progress.advance(1024);
  }
  assert.deepEqual(screen.written, [
    `\r\x1b[2Kmodel ${"█".repeat(6)}${"░".repeat(18)} 25% of 4.0 KiB, 1 min 30 s left`,
    "\r\x1b[2Kmodel: stopped after 30.0 s\n",
  ]);
});

Deno.test("a line that is drawn over never wraps", () => {
  for (const columns of [5, 40, 80, 90]) {
    const screen = { ...terminal(true), columns: () => columns, now: () => screen.time };
    const progress = terminalReporter(screen).progress("download some-owner/a-long-name-8B-Instruct", 2 ** 34, {
      unit: "bytes",
    });
    screen.time = 30_000;
    progress.advance(2 ** 32);
    const line = screen.written[0].slice("\r\x1b[2K".length);
    assert.equal(line.length, columns - 1, line);
    if (columns > 5) assert.match(line, /^downl.* 25% of 16.0 GiB, 1 min 30 s left$/);
  }
});

Deno.test("control characters in a file's name never reach the terminal", () => {
  const log = terminal(false);
  terminalReporter(log).warn("é\x1b[31m\r\x9b.txt\nnext");
  assert.deepEqual(log.written, ["Warning: é\ufffd[31m\ufffd\ufffd.txt\nnext\n"]);
});
