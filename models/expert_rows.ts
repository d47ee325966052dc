import { type NdArray, range } from "../base/array.ts";
import type { Model } from "./decoder.ts";
import { expertPrefix, type Site } from "./sites.ts";

/** The sample has this many rows for each of its columns, which gives WᵀW full rank at a small cost. */
const ROWS_PER_COLUMN = 4;

/**
 * Returns a matrix W that stands in for the gate and up weights of all of a block's experts, for code that needs only
 * WᵀW. It stacks the first rows of every expert, scaled so that WᵀW estimates that of the experts one token is routed
 * to.
 */
export async function sampleExpertRows(model: Model, layer: number, site: Site): Promise<NdArray> {
  const { count, active, readers } = site.experts!;
  const outputs = readers[0].outputs;
  const rowsPerWeight = Math.min(outputs, Math.ceil(ROWS_PER_COLUMN * site.width / count / readers.length));
  const scale = Math.sqrt(active * outputs / (count * rowsPerWeight));
  const names = range(count).flatMap((expert) => readers.map(({ name }) => `${expertPrefix(expert)}${name}.weight`));
  const data = new Float32Array(names.length * rowsPerWeight * site.width);
  for (const [i, name] of names.entries()) {
    const rows = await model.read(`blocks.${layer}.${name}`, [0, rowsPerWeight]);
    data.set(rows.data.map((value) => scale * value), i * rows.data.length);
  }
  return { data, shape: [names.length * rowsPerWeight, site.width] };
}
