/** What the writer must know of a program that loads the format. */
import type { CommandFlags } from "../format.ts";
import type { Needs } from "./needs.ts";

/** A feature of a checkpoint that a program lacks. */
export interface MissingFeature {
  /** Its name in a sentence, such as "3-bit weights". */
  readonly name: string;
  /** The change of options that avoids it, if there is one. */
  readonly fix?: CommandFlags;
}

/** A program that loads the format. */
export interface Consumer {
  readonly name: string;
  /** Lists what the program lacks of a checkpoint's needs. The list is empty if it can run the checkpoint. */
  missingFeatures(needs: Needs): MissingFeature[];
  /** Sentences on where it computes a checkpoint otherwise than eval did. */
  notes(needs: Needs): string[];
  /** Sentences on how far this kind of checkpoint of a `modelType` has been tested in it, and on the GPUs it needs. */
  testing(needs: Needs, modelType: string): string;
}
