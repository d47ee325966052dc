import type { Reporter } from "../base/reporter.ts";
import type { Windows } from "../formats/text/windows.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Model } from "../models/decoder.ts";
import type { Budget } from "../workflow/budget.ts";
import type { Inputs, Step } from "../workflow/graph.ts";
import type { Recipe } from "./recipe.ts";

/** A text that has been tokenized and cut into windows. */
export interface Text extends Windows {
  readonly name: string;
  /** The hash of the token ids and of the windows' shape, which is all that a result depends on. */
  readonly hash: string;
}

/** The token ids `[windows, length]` of a text. */
export type Tokens = Pick<Text, "tokens">;

/** The calibration windows. They are read when a step runs, since the model may first have to write some of them. */
export interface Calibration {
  /** The number of texts, which take turns in the windows. */
  readonly texts: number;
  readonly windows: number;
  /** The hash of the texts that are read from files. */
  readonly hash: string;
  /** The step in which the model writes its own text, if that is one of the texts. */
  readonly writer?: Step;
  read(input: Inputs): Promise<Tokens>;
}

/** What the stages of one run share. */
export interface Run {
  readonly recipe: Recipe;
  /** The user's checkpoint. */
  readonly model: Model;
  /** The hash of the checkpoint's description and weights. */
  readonly modelHash: string;
  readonly backend: Backend;
  readonly budget: Budget;
  readonly reporter: Reporter;
}
