import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { R1_SCHEDULE } from "../../stages/solve/admm.ts";
import { count, oneOf, text, toggle } from "../options/fields.ts";
import { EFFORTS, flagOf } from "../options/schema.ts";
import { type CaseName, CASES } from "./count_cases.ts";
import { SERVED_PRESETS, TOOLS, USUAL_PRESETS, USUAL_TOOLS } from "./served_cases.ts";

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
  "feedback",
  "gpu",
] as const;

/** The parts that run only if `--parts` names them. */
const NAMED_PARTS: Part[] = ["served", "feedback", "gpu"];

/** The default parts under `--device webgpu`. */
const GPU_PARTS: Part[] = ["kernels", "projection"];

/** The name of a part. */
export type Part = typeof PARTS[number];

const CASE_NAMES = Object.keys(CASES) as [CaseName, ...CaseName[]];
const commaSeparated = text.transform((list) => list.split(",").map((item) => item.trim()));

/** The benchmark's flags, with their help and defaults. */
export const settingsSchema = z.strictObject({
  parts: commaSeparated.pipe(z.array(oneOf(...PARTS)))
    .prefault(PARTS.filter((part) => !NAMED_PARTS.includes(part)).join(",")).describe(
      `the parts to run, separated by commas; served, feedback and gpu run only if named, and --device webgpu defaults to ${GPU_PARTS}`,
    ),
  model: text.default("HuggingFaceTB/SmolLM2-135M-Instruct").describe(
    "peers, served and feedback: the model, as a hub id or a folder",
  ),
  calibration: text.default("wikitext2").describe("peers: the calibration text"),
  eval: text.default("wikitext2").describe("peers: the text to score"),
  samples: count.default(16).describe("peers, served and feedback: the number of calibration windows"),
  seqLen: count.default(1024).describe("peers, served and feedback: the number of tokens in a window"),
  evalWindows: count.default(8).describe("peers, served and feedback: the number of windows to score"),
  rounds: count.default(1).describe("peers: how often to run each tool; the medians are compared"),
  device: oneOf("cpu", "webgpu").default("cpu").describe("kernels and projection: cpu | webgpu"),
  iterations: count.default(R1_SCHEDULE.maxIterations).describe("solver: the maximum number of ADMM iterations"),
  cases: commaSeparated.pipe(z.array(oneOf(...CASE_NAMES))).prefault(CASE_NAMES.join(",")).describe(
    "counts: the cases, each named for its model, preset and GiB of GPU memory",
  ),
  presets: commaSeparated.pipe(z.array(oneOf(...SERVED_PRESETS))).prefault(USUAL_PRESETS.join(",")).describe(
    "served: the formats to compare",
  ),
  tools: commaSeparated.pipe(z.array(oneOf(...TOOLS))).prefault(USUAL_TOOLS.join(",")).describe(
    "served: the tools to compare; thinquant-ladder shares its Hessians between the presets",
  ),
  efforts: commaSeparated.pipe(z.array(oneOf(...EFFORTS))).prefault("normal").describe(
    "served: thinquant's efforts; only normal takes --samples, and the others choose their own",
  ),
  calibrations: text.default("self,wikitext2").describe(
    "served and feedback: the calibration texts; thinquant uses the first, and a peer is judged by its best",
  ),
  autoroundSteps: count.default(200).describe(
    "served: AutoRound's steps for each block; 200 take hours on a CPU, and its light recipe uses 50",
  ),
  texts: text.default("wikitext2,c4,source").describe(
    "served and feedback: the texts to score; source means thinquant's source code",
  ),
  keep: text.optional().describe(
    "served and feedback: a folder that keeps the store, the files and the plot, so that a later run reuses them; " +
      "gpu: the folder of its report",
  ),
  llamaCpp: text.optional().describe("served: the folder of llama.cpp's programs (default: the PATH)"),
  python: text.optional().describe("a Python that has the peers (default: the one that --setup-peers made)"),
  setupPeers: toggle.default(false).describe("first install the peers into a virtual environment in your cache folder"),
});

/** The validated flags of the benchmark. */
export type Settings = z.infer<typeof settingsSchema>;

/** Validates the flags, and fills in the defaults. */
export function resolveSettings(flags: Record<string, unknown>): Settings {
  const { data: settings, error } = settingsSchema.safeParse(flags);
  if (error) {
    const { path, message } = error.issues[0];
    const name = String(path[0]);
    throw new InputError(`${flagOf(name)} ${message}, not ${JSON.stringify(flags[name])}.`);
  }
  if (settings.device === "webgpu" && flags.parts === undefined) return { ...settings, parts: GPU_PARTS };
  return settings;
}
