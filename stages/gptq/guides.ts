/** What the backward pass stores for the rounding: each weight's importance matrix, and any feedback between rows. */
import { type NdArray, sumOf } from "../../base/array.ts";
import { withPrefix } from "../../base/records.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { type Arrays, readArrays, writeArrays } from "../arrays.ts";
import type { RowFeedback } from "./row_feedback.ts";

const GUIDES_FILE = "guides.safetensors";

/** A column that calibration found unimportant may matter on other text, so each counts by at least this much. */
const IMPORTANCE_FLOOR = 0.2;

/** What guides the rounding of one weight. */
export interface RoundingGuide {
  /** The weight of each column's squared error in the search for scales. */
  readonly importance: Float32Array;
  readonly rowFeedback?: RowFeedback;
}

/** Gives the guide of a weight, by its name in the model, or undefined if the backward pass did not reach it. */
export type Guides = (tensor: string) => RoundingGuide | undefined;

/** The mean of several estimates of the columns' importance, each scaled to a mean of 1, plus `floor`. */
export function blendImportance(estimates: readonly ArrayLike<number>[], floor = IMPORTANCE_FLOOR): Float32Array {
  const width = estimates[0].length;
  const blend = new Float32Array(width).fill(floor);
  for (const estimate of estimates) {
    const mean = sumOf(Array.from(estimate), (value) => value) / width;
    for (let i = 0; i < width; i++) blend[i] += (mean > 0 ? estimate[i] / mean : 1) / estimates.length;
  }
  return blend;
}

/** Stores the guides, by the names of their weights. */
export function writeGuides(work: Workspace, guides: ReadonlyMap<string, RoundingGuide>): Promise<void> {
  const arrays: Arrays = {};
  for (const [tensor, { importance, rowFeedback }] of guides) {
    const stored = { importance: { data: importance, shape: [importance.length] }, ...rowFeedback };
    Object.assign(arrays, withPrefix(`${tensor}/`, stored));
  }
  return writeArrays(work, GUIDES_FILE, arrays);
}

/** The inverse of `writeGuides`. */
export async function readGuides(artifact: Artifact): Promise<Guides> {
  const arrays = await readArrays<Record<string, NdArray>>(artifact, GUIDES_FILE);
  return (tensor) => {
    const [importance, order, factors] = ["importance", "order", "factors"].map((name) => arrays[`${tensor}/${name}`]);
    return importance && { importance: importance.data, rowFeedback: order && { order, factors } };
  };
}
