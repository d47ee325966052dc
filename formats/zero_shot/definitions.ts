import arc_challenge from "../../data/zero_shot/arc_challenge.json" with { type: "json" };
import arc_easy from "../../data/zero_shot/arc_easy.json" with { type: "json" };
import boolq from "../../data/zero_shot/boolq.json" with { type: "json" };
import hellaswag from "../../data/zero_shot/hellaswag.json" with { type: "json" };
import openbookqa from "../../data/zero_shot/openbookqa.json" with { type: "json" };
import piqa from "../../data/zero_shot/piqa.json" with { type: "json" };
import rte from "../../data/zero_shot/rte.json" with { type: "json" };
import social_iqa from "../../data/zero_shot/social_iqa.json" with { type: "json" };
import winogrande from "../../data/zero_shot/winogrande.json" with { type: "json" };

/** A list of templates, or a column whose cell is a list of texts. `a.b` names the field `b` of the column `a`. */
export type Texts = readonly string[] | { readonly column: string };

/** A multiple-choice task. In a template, `{column}` or `{column|filter}` stands for a cell of the row. */
export interface Definition {
  /** The data set on the Hugging Face hub. */
  readonly repository: string;
  /** The data set's file with the split that is scored. */
  readonly file: string;
  /** The templates of the prompts. A task has one context and several choices, or several contexts and one choice. */
  readonly contexts: readonly string[];
  readonly choices: Texts;
  /** If present, contexts and choices are stripped, and then each `[pattern, replacement]` is applied in turn. */
  readonly cleaning?: readonly (readonly string[])[];
  /** The column that holds the label of the right option. */
  readonly answer: string;
  /** The label of each option, in order. */
  readonly labels: Texts;
  /** Whether the task also reports `acc_norm`. */
  readonly normalized: boolean;
}

/** The zero-shot tasks, in the order of `--tasks all`. */
export const DEFINITIONS: Readonly<Record<string, Definition>> = {
  piqa,
  arc_easy,
  arc_challenge,
  hellaswag,
  winogrande,
  rte,
  openbookqa,
  boolq,
  social_iqa,
};
