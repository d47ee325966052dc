/** Measures the memory of whole runs, each in a process of its own. */
import assert from "node:assert/strict";
import { writeRandomModel } from "../../../tasks/bench/random_model.ts";
import { flagsOf, task } from "../../support/cli.ts";
import { tempFolder } from "../../support/runs.ts";

const SHAPE = { layers: 1, hidden: 64, intermediate: 128, heads: 4, kvHeads: 2, headSize: 16 };

const CASES = [
  { preset: "default", seqLen: 8192, vocabulary: 4096 },
  { preset: "q4_k_m", seqLen: 64, vocabulary: 262_144 },
];

for (const { preset, seqLen, vocabulary } of CASES) {
  Deno.test(`${preset} stays within --memory with windows of ${seqLen} and a vocabulary of ${vocabulary}`, async () => {
    const folder = tempFolder();
    const inputs = await writeRandomModel({ folder, shape: { ...SHAPE, vocabulary }, tokens: seqLen });
    const options = { ...inputs, preset, seqLen, samples: 1, memory: "550M", device: "cpu", threads: 1 };
    const { code, stdout, stderr } = await task("pipeline", [...flagsOf(options), "--json"], folder);
    assert.equal(code, 0, stderr);
    const { peakMemoryBytes } = JSON.parse(stdout);
    assert(peakMemoryBytes < 550 * 2 ** 20, `The peak is ${peakMemoryBytes / 2 ** 20} MiB.`);
  });
}
