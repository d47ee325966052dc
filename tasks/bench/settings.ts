import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { GLOBAL_SCHEDULE } from "../../stages/solve/admm.ts";
import { count, oneOf, text, toggle } from "../options/fields.ts";
import { flagOf } from "../options/schema.ts";
import { type CaseName, CASES } from "./count_cases.ts";
import { SERVED, TOOLS } from "./served_cases.ts";

/** The parts of the benchmark, in the order in which they run. */
export const PARTS = [
  "peers",
  "kernels",
  "scale",
  "large",
  "threads",
  "solver",
  "projection",
  "counts",
  "served",
] as const;

/** What `--device webgpu` measures unless `--parts` is given: all that runs on the GPU. */
const GPU_PARTS: Part[] = ["kernels", "projection"];

/** The name of a part. */
export type Part = typeof PARTS[number];

const CASE_NAMES = Object.keys(CASES) as [CaseName, ...CaseName[]];
const listed = text.transform((list) => list.split(",").map((item) => item.trim()));

/** The benchmark's flags, with their help and defaults. */
export const settingsSchema = z.strictObject({
  parts: listed.pipe(z.array(oneOf(...PARTS)))
    .prefault(PARTS.filter((part) => part !== "served").join(",")).describe(
      `what to measure, separated by commas, of these or served; with --device webgpu, ${GPU_PARTS} unless given`,
    ),
  model: text.default("HuggingFaceTB/SmolLM2-135M-Instruct").describe("peers and served: a hub id or a folder"),
  calibration: text.default("wikitext2").describe("peers: the calibration text"),
  eval: text.default("wikitext2").describe("peers: the text to score"),
  samples: count.default(16).describe("peers and served: calibration windows"),
  seqLen: count.default(1024).describe("peers and served: tokens in a window"),
  evalWindows: count.default(8).describe("peers and served: windows to score"),
  rounds: count.default(1).describe("peers: how often to run each side; the medians are compared"),
  device: oneOf("cpu", "webgpu").default("cpu").describe("kernels and projection: cpu | webgpu"),
  iterations: count.default(GLOBAL_SCHEDULE.maxIterations).describe("solver: the most iterations of ADMM"),
  cases: listed.pipe(z.array(oneOf(...CASE_NAMES))).prefault(CASE_NAMES.join(",")).describe(
    "counts: the models, presets and GiB of device memory, separated by commas",
  ),
  presets: listed.pipe(z.array(oneOf(...SERVED))).prefault(SERVED.join(",")).describe("served: the formats"),
  tools: listed.pipe(z.array(oneOf(...TOOLS))).prefault(TOOLS.join(",")).describe("served: who makes them"),
  calibrations: text.default("self,wikitext2").describe(
    "served: texts of which we take the first, and a peer its best",
  ),
  autoroundSteps: count.default(200).describe(
    "served: AutoRound's steps for each block; its default takes hours on a CPU, and its light recipe has 50",
  ),
  texts: text.default("wikitext2,c4,source").describe("served: the texts to score; source is thinquant's own"),
  keep: text.optional().describe(
    "served: a folder for the files and the plot; what it already holds is not made again",
  ),
  llamaCpp: text.optional().describe("served: the folder of llama.cpp's programs (default: the PATH)"),
  python: text.optional().describe("a Python that has the peers (default: the one that --setup-peers made)"),
  setupPeers: toggle.default(false).describe("first install the peers into a virtual environment in your cache folder"),
});

/** What a run of the benchmark is asked for. */
export type Settings = z.infer<typeof settingsSchema>;

/** Checks the given flags and fills in the rest. */
export function resolveSettings(given: Record<string, unknown>): Settings {
  const { data, error } = settingsSchema.safeParse(given);
  if (data) return data.device === "webgpu" && given.parts === undefined ? { ...data, parts: GPU_PARTS } : data;
  const [{ path, message }] = error.issues;
  const name = String(path[0]);
  throw new InputError(`${flagOf(name)} ${message}, not ${JSON.stringify(given[name])}.`);
}
