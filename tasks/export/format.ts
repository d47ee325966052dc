import { InputError } from "../../base/errors.ts";
import type { Repository } from "../../formats/hub/repository.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import type { Checkpoint } from "../../models/checkpoint/checkpoint.ts";
import type { Config } from "../../models/config.ts";
import type { IntegerFormat } from "../../models/grids/grid.ts";
import { gridOf } from "../../models/grids/registry.ts";
import type { Network } from "../../models/network.ts";
import type { Text } from "../../stages/run.ts";
import { parseBits } from "../../workflow/options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import type { RunWithOptions } from "../options/recipe.ts";

/** What is known of a run before any of its work. */
export interface PlannedRun {
  readonly run: RunWithOptions;
  readonly checkpoint: Checkpoint;
  readonly repository: Repository;
  readonly tokenizer: Tokenizer;
  /** What the run is scored on. */
  readonly scores: readonly { readonly text: Text }[];
  /** Whether the run has R1 and R2. */
  readonly rotated: boolean;
}

/** What the run made. */
export interface FinishedRun {
  /** The very model that eval scored. */
  readonly network: Network;
  /** The result of the stage complete, if the run is rotated. */
  readonly rotations?: Artifact;
}

/** What a format has to say about the files that it wrote. */
export interface Written {
  /** The contents of config.json. */
  readonly config: Config;
  /** The programs that load the files. */
  readonly consumers: readonly string[];
  /** A few lines that load them, for the model card. */
  readonly usage: { readonly language: string; readonly lines: readonly string[] };
  /** Sentences for the card and the terminal. They hold no text of the user's. */
  readonly notes: readonly string[];
}

/** Writes a format's own files into an empty folder. */
export type Writer = (folder: string, made: FinishedRun) => Promise<Written>;

/** Throws an `InputError` if the format cannot express the run, and otherwise gives its writer. */
export type Format = (subject: PlannedRun) => Writer | Promise<Writer>;

/** Something that a format cannot hold, and what would do instead. False stands for none. */
export type Obstacle = { readonly cause: string; readonly fix: string } | false | undefined;

/** The fix for what only a graph of our own can express. */
export const USE_ONNX = "--format onnx";

/** Refuses a run if there is any obstacle, and names them all. */
export function refuseIfAny(format: string, obstacles: readonly Obstacle[]): void {
  const lines = obstacles.flatMap((found) => (found ? [`\n- ${found.cause}: use ${found.fix}.`] : []));
  if (lines.length > 0) throw new InputError(`--format ${format} cannot express this run.${lines.join("")}`);
}

/** The transforms at inference, for a consumer that runs none, or only R4. */
export function onlineObstacles({ run: { options } }: PlannedRun, { r4 = false } = {}): Obstacle[] {
  const { online, balance } = options;
  return [
    online !== "none" && !(r4 && online === "r4") && {
      cause: `It has no place for the Hadamard transforms of --online ${online}`,
      fix: `--online none, ${r4 ? "--online r4, " : ""}or ${USE_ONNX}`,
    },
    balance === "online" && {
      cause: "It has no place for the transforms of --balance online",
      fix: `--balance folded, or ${USE_ONNX}`,
    },
  ];
}

/** The quantizers at inference, for a consumer that lacks the KV cache's, and unless told the activations' too. */
export function quantizerObstacle({ run: { options } }: PlannedRun, { activations = false } = {}): Obstacle {
  const bits = parseBits(options.bits);
  const lacking = [!activations && bits.activations && "activations", bits.kv && "the KV cache"].filter(Boolean);
  return lacking.length > 0 && {
    cause: `Its consumers do not quantize ${lacking.join(" or ")} as --bits ${options.bits} does`,
    fix: `--bits w${bits.weights ?? 4} (--preset portable sets all that is needed), or ${USE_ONNX}`,
  };
}

/** How the run's weights are rounded, for a format that holds integers only. Undefined if they stay as they are. */
export function integerFormatOf({ run: { options } }: PlannedRun, format: string): IntegerFormat | undefined {
  const grid = gridOf(options);
  refuseIfAny(format, [
    grid && !grid.uniform &&
    { cause: `It has no type for --grid ${options.grid}`, fix: "no --format, since that grid implies its own" },
  ]);
  return grid?.uniform;
}
