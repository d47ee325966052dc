/** The list of verbs. Each one's modules load only when it is chosen, so that the others cost no time. */
import { table } from "./cli/table.ts";
import type { Verb } from "./cli/verb.ts";
import type { Stage } from "./pipeline/plan.ts";

/** A verb as `thinquant --help` lists it. */
export interface ListedVerb {
  readonly name: string;
  readonly summary: string;
  load(): Promise<Verb<never, unknown>>;
}

const PIPELINE_SUMMARY = "Quantizes a model and scores it beside the dense one.";

const GROUPS: Record<string, ListedVerb[]> = {
  "Everyday": [
    { name: "pipeline", summary: PIPELINE_SUMMARY, load: loadPipeline },
    moduleVerb("export", "Writes the quantized model for other programs.", () => import("./export/command.ts")),
    moduleVerb(
      "compare",
      "Scores GGUF files and exports against the dense model.",
      () => import("./compare/command.ts"),
    ),
    moduleVerb("generate", "Continues a prompt with the quantized model.", () => import("./generate/command.ts")),
    moduleVerb("report", "Explains a run in one HTML page.", () => import("./report/command.ts")),
  ],
  "The store and the hub's cache": [
    moduleVerb("fetch", "Downloads what a run needs, so that it works offline.", () => import("./fetch/command.ts")),
    moduleVerb("status", "Shows what is cached, and why the rest would run.", () => import("./status/command.ts")),
    moduleVerb("gc", "Deletes cached results to free disk space.", () => import("./gc/command.ts")),
  ],
  "One stage, after those that it needs": [
    stageVerb("capture", "Keeps a few extreme activations of the calibration text."),
    stageVerb("select", "Picks the activations that each rotation is learned from."),
    stageVerb("reduce", "Factors the selected activations into a thin basis and coordinates."),
    stageVerb("solve", "Finds by ADMM where each rotation should send its basis."),
    stageVerb("complete", "Extends each solution to a whole rotation."),
    stageVerb("fold", "Folds the rotations into the model's weights."),
    stageVerb("gptq", "Rounds the weights to their low-bit format."),
    stageVerb("eval", "Scores the quantized model beside the dense one."),
  ],
  "Experiments": [
    moduleVerb("tables", "Runs a suite, and writes its tables and plots.", () => import("./tables/command.ts")),
    moduleVerb("bench", "Measures speed and memory.", () => import("./bench/command.ts")),
  ],
};

/** Every verb. */
export const VERBS: readonly ListedVerb[] = Object.values(GROUPS).flat();

/** The text of `thinquant --help`. */
export function usage(): string {
  const lines = table(VERBS.map(({ name, summary }) => [`  ${name}`, summary]), 2).split("\n");
  const groups = Object.entries(GROUPS)
    .map(([title, verbs]) => [`${title}:`, ...verbs.map((verb) => lines[VERBS.indexOf(verb)])].join("\n"));
  const hints = "thinquant VERB --help lists a verb's common flags, and --help-all every flag.\n" +
    "thinquant --version prints the version.";
  return ["Usage: thinquant VERB [flags]", ...groups, hints].join("\n\n");
}

/** A verb that is the default export of its module. */
function moduleVerb(
  name: string,
  summary: string,
  module: () => Promise<{ default: Verb<never, unknown> }>,
): ListedVerb {
  return { name, summary, load: async () => (await module()).default };
}

/** A verb that runs one stage, or all of them. */
function stageVerb(name: Stage, summary: string): ListedVerb {
  return { name, summary, load: async () => (await import("./pipeline/command.ts")).pipelineVerb(name, summary) };
}

async function loadPipeline(): Promise<Verb<never, unknown>> {
  return (await import("./advice/command.ts")).advisingPipelineVerb(PIPELINE_SUMMARY);
}
