/**
 * Records tests/fixtures/release from a checkout of release 1d3e2cb: a store, what its runs printed and exported, and
 * the release's exports, tasks, flags and JSON fields.
 *
 *     deno run -A --no-check tests/oracle/release.ts CHECKOUT
 */
import { cpSync } from "node:fs";
import { join } from "node:path";
import { copyOfFolder, flagsOf } from "../release/fixture.ts";
import { flagsIn, outputOf } from "../release/surface.ts";
import { words } from "../support/runs.ts";
import { GENERATION, ReleaseRecorder } from "./release_recorder.ts";

const recorder = new ReleaseRecorder("1d3e2cb", Deno.args[0]);
const { checkout, folder } = recorder;

const QUICK = { calibration: "./seen.txt", samples: 4, seqLen: 32, evalWindows: 2, directions: 64 };
const COMMON = { model: "./model", eval: ["./held.txt"], ...QUICK, device: "cpu", store: "./store" };
const TASKS = { tasks: "piqa=./piqa.jsonl,boolq=./boolq.jsonl" };
const RUNS = {
  quarot: { rotation: "quarot" },
  paper: { preset: "paper", ...TASKS },
  best: { preset: "best" },
  folded: { preset: "folded" },
  portable: { preset: "portable", ...TASKS },
  // No preset alone takes a folded model into hf, compressed-tensors or gguf.
  offline: { preset: "folded", online: "none", bits: "w4", groupSize: 32 },
};
const SUITE = {
  models: { tiny: { model: COMMON.model } },
  options: { ...QUICK, preset: "paper" },
  texts: { held: { text: COMMON.eval[0] } },
  tables: {
    small: {
      definition: {
        title: "Two rotations",
        rows: {
          dense: { label: "Dense", dense: true },
          quarot: { label: "QuaRot", options: { rotation: "quarot" } },
          thinquant: { label: "ThinQuant" },
        },
        columns: { held: { measure: "perplexity", text: "held" }, time: { measure: "calibrationTime" } },
      },
    },
  },
};

async function writeInputs() {
  // GGUF needs widths that 32 divides, which no tiny model has.
  const { wideModel } = await recorder.import("tests/exports/support.ts");
  const model = await wideModel("llama3", { hidden_size: 32, intermediate_size: 96, head_dim: 16 });
  cpSync(model, join(folder, "model"), { recursive: true });
  for (const name of ["seen", "held"]) Deno.writeTextFileSync(join(folder, `${name}.txt`), words(name, 400));
  for (const name of ["piqa.jsonl", "boolq.jsonl"]) {
    cpSync(join(checkout, "tests/fixtures/tasks", name), join(folder, name));
  }
  Deno.writeTextFileSync(join(folder, "suite.json"), JSON.stringify(SUITE, null, 1));
}

async function flagsOfVerb(verb) {
  const { perform } = await recorder.import("tasks/cli/command.ts");
  const { default: task } = await recorder.import(`tasks/${verb}.ts`);
  let program;
  const flags = (given) => program = task.flags(given).configureOutput({ writeOut() {} });
  await perform(verb, { ...task, flags }, ["--help"]);
  return flagsIn(program);
}

/** Choices that no help lists, and that the refusal of a wrong one does. */
async function unlistedChoices() {
  const { PARTS } = await recorder.import("bench/settings.ts");
  return [
    { args: ["bench", "--parts", "unknown"], choices: PARTS },
    { args: ["tables", "--dry-run", "--suite", "unknown"], choices: recorder.dataFiles("suites") },
    { args: ["status", ...flagsOf({ ...COMMON, tasks: "unknown" })], choices: recorder.dataFiles("tasks") },
  ];
}

async function outputs() {
  const { options: best } = await recorder.printed(["status", ...flagsOf({ ...COMMON, ...RUNS.best })]);
  const paper = flagsOf({ ...COMMON, ...RUNS.paper });
  const suite = ["tables", "--suite", "./suite.json", "--store", "./store", "--device", "cpu"];
  const commands = {
    "a new run": { args: ["pipeline", ...paper, "--store", "./new"] },
    "a new run with a balance": { args: ["pipeline", ...flagsOf({ ...best, preset: "paper", store: "./new" })] },
    "a stage": { args: ["solve", ...paper] },
    "status": { args: ["status", ...paper] },
    "status of an empty store": { args: ["status", ...paper, "--store", "./new"] },
    "gc": { args: ["gc", "--store", "./store", "--all"] },
    "export": { args: ["export", ...paper, "--format", "onnx", "--out", "out"], files: ["out/thinquant.json"] },
    "generate": { args: ["generate", ...paper, ...flagsOf(GENERATION)] },
    "report": { args: ["report", ...paper], files: ["report.html"] },
    "tables": {
      args: [...suite, "--out", "out"],
      files: ["tables.json", "tables.md", "tables.tex", "small.md", "small.tex", "small.csv"].map((to) => `out/${to}`),
    },
    "a dry run of tables": { args: [...suite, "--dry-run"] },
  };
  for (const command of Object.values(commands)) {
    const copy = copyOfFolder("1d3e2cb");
    command.output = outputOf(command, await recorder.printed(command.args, copy), copy);
  }
  return commands;
}

await recorder.checkPrograms("tests/release/program.ts");
recorder.emptyFixture();
await writeInputs();
for (const [name, options] of Object.entries(RUNS)) await recorder.recordRun(name, { ...COMMON, ...options });
await recorder.keepFolder();
const surface = await recorder.surface(flagsOfVerb);
recorder.record("surface", { ...surface, unlisted: await unlistedChoices(), commands: await outputs() });
