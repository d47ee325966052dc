/** What a writer is given and what it gives back, and the refusals that several writers share. */
import { InputError } from "../../base/errors.ts";
import { parseBits } from "../../formats/bits.ts";
import type { Repository } from "../../formats/hub/repository.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import type { Checkpoint } from "../../models/checkpoint/checkpoint.ts";
import type { Config } from "../../models/config.ts";
import type { IntegerFormat } from "../../models/grids/grid.ts";
import type { Network } from "../../models/network.ts";
import type { ServedWeights } from "../../stages/recipe.ts";
import type { Text } from "../../stages/run.ts";
import type { Artifact } from "../../workflow/store.ts";
import type { RunWithOptions } from "../options/recipe.ts";
import type { ConfigPlan } from "../pipeline/config_plan.ts";

/** What is known of a run before any of its work. */
export interface PlannedRun {
  readonly run: RunWithOptions;
  readonly checkpoint: Checkpoint;
  readonly repository: Repository;
  readonly tokenizer: Tokenizer;
  /** The texts that the run is scored on. */
  readonly scores: readonly { readonly text: Text }[];
  /** Whether the run has R1 and R2. */
  readonly rotated: boolean;
}

/** What the run made. */
export interface FinishedRun {
  /** The model that eval scored. */
  readonly network: Network;
  /** The result of the complete stage, which holds R1 and R2, if the run is rotated. */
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
export type Writer = (folder: string, finished: FinishedRun) => Promise<Written>;

/** One value of `--format`. */
export interface OutputFormat {
  /**
   * Gives the writer for a run. It is called before any work, and throws an `InputError` if it cannot express the run.
   */
  writerFor(planned: PlannedRun): Writer | Promise<Writer>;
  /** The size of the files that would hold the model, for `--dry-run`. Copies of the tokenizer's files do not count. */
  estimateBytes(plan: ConfigPlan): number;
  /**
   * Whether it holds the model before quantization, whatever `--bits` says. That model is then the one to be scored.
   */
  readonly isUnquantized?: boolean;
  /** Whether its consumers need the special tokens and chat templates inside tokenizer_config.json. */
  readonly mergesTokenizerConfig?: boolean;
}

/** Something that a format cannot hold, and the flags to use instead. */
export interface Obstacle {
  readonly cause: string;
  readonly fix: string;
}

/** The fix for whatever no other program's model code has, since an ONNX graph brings its own forward pass. */
export const USE_ONNX = "--format onnx";

/** The error for a run that a format cannot express, which names every obstacle. */
export function refusal(format: string, obstacles: readonly Obstacle[]): InputError {
  const lines = obstacles.map(({ cause, fix }) => `\n- ${cause}: use ${fix}.`);
  return new InputError(`--format ${format} cannot express this run.${lines.join("")}`);
}

/** Throws the `refusal` if there is any obstacle. */
export function refuseIfAny(format: string, obstacles: readonly Obstacle[]): void {
  if (obstacles.length > 0) throw refusal(format, obstacles);
}

/** An obstacle for each of the run's transforms at inference. With `runsR4`, the consumer can run R4 alone. */
export function onlineObstacles({ run }: PlannedRun, { runsR4 = false } = {}): Obstacle[] {
  const { online, balance } = run.options;
  const obstacles: Obstacle[] = [];
  const isSupported = online === "none" || (runsR4 && online === "r4");
  if (!isSupported) {
    obstacles.push({
      cause: `It has no place for the Hadamard transforms of --online ${online}`,
      fix: `--online none, ${runsR4 ? "--online r4, " : ""}or ${USE_ONNX}`,
    });
  }
  if (balance === "online") {
    obstacles.push({
      cause: "It has no place for the transforms of --balance online",
      fix: `--balance folded, or ${USE_ONNX}`,
    });
  }
  return obstacles;
}

/** An obstacle if the run quantizes the KV cache, or activations where the consumer does not. */
export function quantizerObstacles({ run }: PlannedRun, { quantizesActivations = false } = {}): Obstacle[] {
  const { weights, activations, kv } = parseBits(run.options.bits);
  const unsupported: string[] = [];
  if (activations && !quantizesActivations) unsupported.push("activations");
  if (kv) unsupported.push("the KV cache");
  if (unsupported.length === 0) return [];
  return [{
    cause: `Its consumers do not quantize ${unsupported.join(" or ")} as --bits ${run.options.bits} does`,
    fix: `--bits w${weights ?? 4} (--preset portable sets all that is needed), or ${USE_ONNX}`,
  }];
}

/** The served format that the run's weights are rounded to, if there is one. */
export function servedWeightsOf({ run }: PlannedRun): ServedWeights | undefined {
  const { weightFormat } = run.recipe;
  return weightFormat?.kind === "served" ? weightFormat : undefined;
}

/** The run's integer grid, or undefined if its weights are not quantized. Refuses any other kind of grid. */
export function integerFormatOf({ run }: PlannedRun, format: string): IntegerFormat | undefined {
  const grid = run.recipe.weightFormat?.grid;
  if (grid && !grid.uniform) {
    const cause = `It has no type for --grid ${run.options.grid}`;
    throw refusal(format, [{ cause, fix: "no --format, since that grid implies its own" }]);
  }
  return grid?.uniform;
}
