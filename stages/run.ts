import type { Reporter } from "../base/reporter.ts";
import type { Windows } from "../formats/text/windows.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Model } from "../models/decoder.ts";
import type { Budget } from "../workflow/budget.ts";
import type { Inputs, Step } from "../workflow/graph.ts";
import type { Options } from "../workflow/options/schema.ts";

/** A text as the stages see it. */
export interface Text extends Windows {
  readonly name: string;
  /** Of the token ids and the windows' shape: all that a result depends on. */
  readonly hash: string;
}

/** All that a pass over a text needs of it. */
export type Tokens = Pick<Text, "tokens">;

/** The calibration windows, some of which an earlier step may have to write. */
export interface Calibration {
  /** How many texts take turns in the windows. */
  readonly texts: number;
  readonly windows: number;
  /** What a step that reads them adds to its own needs. */
  readonly needs: Step["needs"];
  read(input: Inputs): Promise<Tokens>;
}

/** Options with every default that the model decides filled in. */
export type RunOptions = Options & { readonly budget: number; readonly samples: number; readonly seqLen: number };

/** What the stages of one run share. */
export interface Run {
  readonly options: RunOptions;
  /** The user's checkpoint, and the hash of its description and weights. */
  readonly model: Model;
  readonly modelHash: string;
  readonly backend: Backend;
  readonly budget: Budget;
  readonly reporter: Reporter;
}
