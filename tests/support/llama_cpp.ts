/** Tests that need the programs of llama.cpp. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

/** The folder of the programs. .ci/run names it in LLAMA_CPP, and the tests then fail if they are not there. */
const FOLDER = Deno.env.get("LLAMA_CPP") ||
  Deno.env.get("PATH").split(delimiter).find((folder) => existsSync(join(folder, "llama-perplexity")));

/** Registers a test. Without llama.cpp it is skipped, and says so. */
export function testWithLlamaCpp(name, body) {
  const missing = "llama.cpp is missing; put its programs on the PATH, or name their folder in LLAMA_CPP";
  Deno.test(FOLDER ? name : `${name} (skipped: ${missing})`, { ignore: !FOLDER }, body);
}

/** llama.cpp prints from a thread that it does not wait for. On a busy machine one run in five loses its last lines. */
const MAX_RUNS = 20;

/** Runs a program until its output has a match for `lastLine`, and gives that output. */
export async function runLlamaCppToEnd(program, args, lastLine) {
  let output;
  for (let run = 0; run < MAX_RUNS; run++) {
    output = await runLlamaCpp(program, args);
    if (lastLine.test(output)) return output;
  }
  assert.fail(`${program} never printed ${lastLine}:\n${output}`);
}

/** The ids that llama.cpp gives the text in a file, with any BOS and with the special tokens that the text spells. */
export async function llamaCppIds(model, textFile) {
  const ids = /^\[[\d, ]*\]$/m;
  const args = ["-m", model, "-f", textFile, "--ids", "--no-escape", "--log-disable"];
  return JSON.parse(ids.exec(await runLlamaCppToEnd("llama-tokenize", args, ids))[0]);
}

/** Runs one of llama.cpp's programs on one thread, and gives all that it printed. */
export async function runLlamaCpp(program, args) {
  const { success, stdout, stderr } = await new Deno.Command(join(FOLDER, program), {
    args: args.map(String),
    env: { OMP_NUM_THREADS: "1", MKL_NUM_THREADS: "1" },
    stdin: "null",
  }).output();
  const output = new TextDecoder().decode(stderr) + new TextDecoder().decode(stdout);
  assert(success, output);
  return output;
}

/**
 * Has llama.cpp score the first window of a text. Gives its `tokens`, and `logProbabilities` of the token after each of
 * them from the place `first` on. llama.cpp saves those with 16 bits, and raises any that is 16 below the largest.
 */
export async function llamaCppScores(model, textFile, length, savedFile) {
  const flags = ["-c", length, "-b", length, "--chunks", 1, "-t", 1, "--no-warmup", "--no-escape"];
  await runLlamaCpp("llama-perplexity", ["-m", model, "-f", textFile, ...flags, "--kl-divergence-base", savedFile]);
  const { buffer } = await Deno.readFile(savedFile);
  // The file has a mark of 8 bytes, three sizes and the tokens. Each row then starts with a scale and an offset.
  const [, vocabulary] = new Int32Array(buffer, 8, 3);
  const tokens = [...new Int32Array(buffer, 20, length)];
  const rowBytes = 8 + 4 * Math.ceil(vocabulary / 2);
  const logProbabilities = [];
  for (let start = 20 + 4 * length; start < buffer.byteLength; start += rowBytes) {
    const [scale, offset] = new Float32Array(buffer, start, 2);
    logProbabilities.push(
      Float32Array.from(new Uint16Array(buffer, start + 8, vocabulary), (code) => scale * code + offset),
    );
  }
  return { tokens, first: Math.floor(length / 2), logProbabilities };
}
