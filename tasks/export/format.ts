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
import type { Options } from "../options/schema.ts";
import type { ConfigPlan } from "../pipeline/config_plan.ts";
import type { SourceCard } from "./source_card.ts";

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
  /** The source's name, its place on the hub, its licence and its languages. */
  readonly source: SourceCard;
  /** The hub id that the export will be uploaded under, as `owner/name`. */
  readonly repo?: string;
  /** The most bytes that one GGUF file may have. */
  readonly splitBytes?: number;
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
  /** For each of them, how far such files have been tested in it. Without this, testing.ts says so for the format. */
  readonly testing?: readonly string[];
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
  /**
   * Only a format whose models can lie side by side in one folder has this. It gives the name of the run's file without
   * its extension and without the numbers of a split, such as `gpt2-Q4_K_M`.
   */
  fileStem?(planned: PlannedRun): string;
  /** The size of the files that would hold the model, for `--dry-run`. Copies of the tokenizer's files do not count. */
  estimateBytes(plan: ConfigPlan): number;
  /**
   * Whether it holds the model before quantization, whatever `--bits` says. That model is then the one to be scored.
   */
  readonly isUnquantized?: boolean;
  /** Whether its consumers need the special tokens and chat templates inside tokenizer_config.json. */
  readonly mergesTokenizerConfig?: boolean;
}

/** The flags of `pipeline` or `export`, or changes to them. In a change, undefined stands for leaving a flag out. */
export type CommandFlags = Partial<Options> & Partial<Record<"format" | "repo" | "splitSize", string>>;

/** A command as the user typed it. */
export interface CommandLine {
  readonly verb: "pipeline" | "export";
  readonly flags: CommandFlags;
  /** The options of the run in question. In a ladder, they have one value where the flags have a list. */
  readonly run: Partial<Options>;
}

/** Something that a format cannot hold. */
export interface Obstacle {
  readonly cause: string;
  /** The change of options that removes it, if there is one. fixes.ts checks it, and finds other formats and presets. */
  readonly fix?: CommandFlags;
}

/** A format cannot express a run. `rethrowWithFixes` adds the flags to use instead. */
export class FormatRefusal extends InputError {
  readonly headline: string;

  constructor(format: string, readonly obstacles: readonly Obstacle[]) {
    const headline = `--format ${format} cannot express this run.`;
    super([headline, ...obstacles.map(({ cause }) => `${cause}.`)].join("\n- "));
    this.headline = headline;
  }
}

/** The error for a run that a format cannot express, which names every obstacle. */
export function refusal(format: string, obstacles: readonly Obstacle[]): InputError {
  return new FormatRefusal(format, obstacles);
}

/** Throws the `refusal` if there is any obstacle. */
export function refuseIfAny(format: string, obstacles: readonly Obstacle[]): void {
  if (obstacles.length > 0) throw refusal(format, obstacles);
}

/** An obstacle for each of the run's transforms at inference. `supported` has any values of `--online` that run. */
export function onlineObstacles({ run }: PlannedRun, supported: readonly Options["online"][] = []): Obstacle[] {
  const { online, balance } = run.options;
  const obstacles: Obstacle[] = [];
  if (online !== "none" && !supported.includes(online)) {
    obstacles.push({
      cause: `It has no place for the Hadamard transforms of --online ${online}`,
      fix: { online: "none" },
    });
  }
  if (balance === "online") {
    obstacles.push({
      cause: "It has no place for the transforms of --balance online",
      fix: { balance: "folded" },
    });
  }
  return obstacles;
}

/** An obstacle if the run quantizes the KV cache, or activations where the consumer does not. */
export function quantizerObstacles(planned: PlannedRun, { quantizesActivations = false } = {}): Obstacle[] {
  const { run } = planned;
  const { weights, activations, kv } = parseBits(run.options.bits);
  const unsupported: string[] = [];
  if (activations && !quantizesActivations) unsupported.push("activations");
  if (kv) unsupported.push("the KV cache");
  if (unsupported.length === 0) return [];
  // A served format's activations are those that its consumers quantize, and some of them insist on that.
  const keepsActivations = activations && quantizesActivations && servedWeightsOf(planned);
  return [{
    cause: `Its consumers do not quantize ${unsupported.join(" or ")} as --bits ${run.options.bits} does`,
    fix: keepsActivations ? { bits: `w${weights}a${activations}` } : weightsOnly(planned),
  }];
}

/** The change that keeps the run's weights, and leaves its activations and its KV cache unquantized. */
export function weightsOnly({ run }: PlannedRun): CommandFlags {
  return { bits: `w${parseBits(run.options.bits).weights ?? 4}` };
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
    throw refusal(format, [{ cause: `It has no type for --grid ${run.options.grid}` }]);
  }
  return grid?.uniform;
}
