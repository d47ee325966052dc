import type { Rotation } from "../../models/rotations/rotation.ts";
import { RotationFile } from "../arrays.ts";

/** The file of the complete stage. It holds every rotation of the model, learned or not, in factored form. */
export const ROTATIONS = new RotationFile<Rotation>("rotations.safetensors");

/** The summary of the complete stage. */
export interface CompleteSummary {
  /** The number of rotations that this run learned. */
  readonly learned: number;
}
