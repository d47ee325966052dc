/**
 * Checks that this checkout writes the same bytes as another, such as the last release. It runs every preset and the
 * baselines on tiny models in both, and compares the SHA-256 of every stored file and of every exported file of
 * weights.
 *
 *     deno run -A --no-check tests/oracle/same_bytes.ts CHECKOUT [FILTER] [--cache FOLDER]
 *
 * FILTER is a regular expression for the names of the cases, such as "llama-256 q4_k_m". The other checkout's digests
 * are kept in the `--cache` folder, which must be emptied when that checkout or the processor changes.
 */
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { writeModel } from "../release/models.ts";
import { deno, projectFile } from "../support/cli.ts";
import { tempFolder, words } from "../support/runs.ts";

const SMALL = { eval: ["./held.txt"], samples: 4, seqLen: 32, evalWindows: 1, directions: 64 };
const COMMON = { ...SMALL, device: "cpu", threads: 1, store: "./store" };
const TEXT = { calibration: "./seen.txt" };

const GGUF_PRESETS = ["q2_k", "q3_k_m", "q4_k_m", "q5_k_m", "q6_k", "iq4_nl", "iq4_xs"];
const FLOAT_PRESETS = ["nvfp4", "mxfp4", "fp8"];
const INTEGER_PRESETS = ["default", "paper", "best", "folded", "portable"];
const SPINQUANT = { ...TEXT, rotation: "spinquant", spinSteps: 2, spinBatch: 2 };

/** The options of each method. The served presets calibrate on the model's own text. */
const METHODS = {
  ...Object.fromEntries(INTEGER_PRESETS.map((preset) => [preset, { ...TEXT, preset }])),
  ...Object.fromEntries([...GGUF_PRESETS, ...FLOAT_PRESETS].map((preset) => [preset, { preset }])),
  rtn: { ...TEXT, rotation: "none", weights: "rtn" },
  quarot: { ...TEXT, rotation: "quarot" },
  gptaq: { ...TEXT, rotation: "quarot", weights: "gptaq", groupSize: 32, asymmetricWeights: true },
  offline: { ...TEXT, preset: "folded", online: "none", bits: "w4", groupSize: 32 },
  shards: { ...TEXT, shards: 2, evalWindows: 2 },
  dartquant: { ...TEXT, rotation: "dartquant", dartEpochs: 2, dartBatch: 2 },
  spinquant: SPINQUANT,
  "spinquant-w4": { ...SPINQUANT, bits: "w4", online: "none" },
  omniquant: { ...TEXT, rotation: "none", weights: "omniquant", omniEpochs: 2 },
};

const MAIN_METHODS = ["default", "best", "folded", "q4_k_m", "nvfp4"];

/** The methods that each model of tests/release/models.ts is taken through. */
const CASES = {
  llama: Object.keys(METHODS),
  "llama-256": [...MAIN_METHODS, "q2_k", "q3_k_m", "q5_k_m", "q6_k", "iq4_xs", "gptaq"],
  gpt2: [...MAIN_METHODS, "portable", "dartquant", "spinquant", "omniquant"],
  "gpt2-256": ["q4_k_m"],
  qwen2: ["default", "q4_k_m", "spinquant"],
  qwen3: ["best", "q4_k_m", "spinquant"],
  phi3: ["folded", "q4_k_m"],
  smollm3: ["default", "q4_k_m"],
  granite: ["default", "q4_k_m"],
  olmo2: ["best", "q4_k_m"],
  // Models with a logit cap have no GGUF case, since release 3e9b04d chose their types from a wrong gradient.
  gemma3: ["default", "fp8"],
  "gemma3-uncapped": ["q4_k_m"],
  gemma4: ["default", "best", "portable", "fp8"],
  "gemma4-experts": ["folded", "q4_k_m"],
  mixtral: ["default", "mxfp4"],
  qwen3_moe: MAIN_METHODS,
  "qwen3_moe-256": ["q4_k_m"],
  qwen3_5: MAIN_METHODS,
  "qwen3_5-256": ["default", "q4_k_m"],
  qwen3_5_moe: ["best", "q4_k_m"],
};

/** The served presets have improved since 3e9b04d, so this checkout runs them under the options that the other printed. */
const runsAsPrinted = (method) => [...GGUF_PRESETS, ...FLOAT_PRESETS].includes(method);

function caseOf(model, method) {
  // Release 3e9b04d cannot write a Qwen3.5's own text.
  const text = model.startsWith("qwen3_5") ? TEXT : {};
  const options = { ...COMMON, model: `./${model}`, ...text, ...METHODS[method] };
  return { name: `${model} ${method}`, model, method, options };
}

/** Runs in `checkout`, in one process, those cases whose outcome is not yet in `outcomes`. Returns every outcome. */
async function outcomesOf(checkout, cases, outcomes) {
  Deno.mkdirSync(outcomes, { recursive: true });
  const jobs = cases.map(({ model, options }) => {
    const hash = createHash("sha256").update(JSON.stringify(options)).digest("hex");
    return { model, options, resultPath: join(outcomes, `${hash}.json`) };
  });
  const missing = jobs.filter(({ resultPath }) => !existsSync(resultPath));
  if (missing.length > 0) {
    console.error(`Running ${missing.length} cases in ${checkout}`);
    const folder = tempFolder();
    for (const name of ["seen", "held"]) Deno.writeTextFileSync(join(folder, `${name}.txt`), words(name, 400));
    for (const model of new Set(missing.map(({ model }) => model))) await writeModel(model, folder);
    Deno.writeTextFileSync(join(folder, "cases.json"), JSON.stringify(missing));
    const worker = projectFile("tests/oracle/same_bytes_worker.ts");
    const command = ["run", "-q", "-A", "--no-check", "--config", join(checkout, "deno.json"), worker];
    const { code, stderr } = await deno([...command, checkout, "cases.json"], folder);
    assert.equal(code, 0, stderr);
  }
  return jobs.map(({ resultPath }) => JSON.parse(Deno.readTextFileSync(resultPath)));
}

/** Whether a case passes, and a phrase for the table. Files that only this checkout writes are no fault. */
function compare(theirs, ours) {
  if (theirs.refused && ours.refused) return { passes: true, verdict: "refused by both" };
  if (theirs.error) return { passes: false, verdict: `FAILS in the other checkout: ${theirs.error}` };
  if (ours.error) return { passes: false, verdict: `FAILS: ${ours.error}` };
  const isKept = (file) => ours.files.some(({ name, sha256 }) => name === file.name && sha256 === file.sha256);
  const changed = theirs.files.filter((file) => !isKept(file)).map(({ name }) => name);
  if (changed.length === 0) return { passes: true, verdict: "same" };
  return { passes: false, verdict: `DIFFERS in ${changed.length}: ${changed.slice(0, 4).join(", ")}` };
}

const { values: { cache }, positionals: [checkout, filter = ""] } = parseArgs({
  args: Deno.args,
  options: { cache: { type: "string" } },
  allowPositionals: true,
});
assert(checkout, "Usage: same_bytes.ts CHECKOUT [FILTER] [--cache FOLDER]");
const cases = Object.entries(CASES).flatMap(([model, methods]) => methods.map((method) => caseOf(model, method)))
  .filter(({ name }) => new RegExp(filter).test(name));
assert(cases.length > 0, `No case matches ${filter}.`);

const theirs = await outcomesOf(resolve(checkout), cases, resolve(cache ?? tempFolder()));
const ourCases = cases.map(({ model, method, options }, i) => (
  { model, options: runsAsPrinted(method) ? theirs[i].options ?? options : options }
));
const ours = await outcomesOf(projectFile(""), ourCases, tempFolder());

let failures = 0;
console.log(`${"case".padEnd(28)}files  result`);
for (const [i, { name }] of cases.entries()) {
  const { passes, verdict } = compare(theirs[i], ours[i]);
  if (!passes) failures++;
  console.log(`${name.padEnd(28)}${`${theirs[i].files?.length ?? 0}`.padStart(5)}  ${verdict}`);
}
console.log(`${cases.length - failures} passed, ${failures} failed`);
Deno.exitCode = failures > 0 ? 1 : 0;
