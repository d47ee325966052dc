import { type Quantizer, SMALLEST_SCALE, topCode } from "../operations.ts";
import { ROW_TRAILER_BYTES } from "./integer_product.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { EACH_ELEMENT, type VectorKernel, vectorKernel } from "./teams.ts";
import { repeat } from "./wgsl.ts";

/** Records `Graph.norm`. */
export function norm(
  gpu: Launcher,
  out: Storage,
  x: Storage,
  shape: readonly number[],
  { epsilon, centred }: { epsilon: number; centred: boolean },
): void {
  const body = `
    var mean = 0f;
    if (p.centred == 1) {
      ${EACH_ELEMENT} { mean += x[at + i]; }
      mean = team_sum(thread, mean) / f32(p.width);
    }
    var squares = 0f;
    ${EACH_ELEMENT} {
      let deviation = x[at + i] - mean;
      squares += deviation * deviation;
    }
    let factor = 1 / sqrt(team_sum(thread, squares) / f32(p.width) + p.epsilon);
    ${EACH_ELEMENT} { out[out_at(index) + i] = (x[at + i] - mean) * factor; }`;
  const parameters = { integers: { centred: Number(centred) }, floats: { epsilon } };
  gpu.launch(vectorKernel({ x, shape, passes: 3, body, writes: { out: vectorsOf(out, shape) }, ...parameters }));
}

/** Records `Graph.quantize`. */
export function quantize(
  gpu: Launcher,
  out: Storage,
  x: Storage,
  shape: readonly number[],
  quantizer: Quantizer,
): void {
  const store = `${EACH_ELEMENT} { out[out_at(index) + i] = ${centredCodeOf("x[at + i]")} * scale; }`;
  launchQuantizer(gpu, { x, shape, writes: { out: vectorsOf(out, shape) } }, quantizer, store);
}

/**
 * Quantizes the rows of `x` `[rows, width]` for `integerProduct`. A row of `out` has each code less the zero point as
 * an int8, and then `ROW_TRAILER_BYTES` that start with the row's scale.
 */
export function packActivations(
  gpu: Launcher,
  out: Storage,
  x: Storage,
  shape: readonly number[],
  quantizer: Quantizer,
): void {
  const addByte = (byte: number): string =>
    `word |= (bitcast<u32>(i32(${centredCodeOf(`x[at + 4 * i + ${byte}]`)})) & 255u) << ${8 * byte}u;`;
  const store = `
    for (var i = lane; 4 * i < width; i += p.team) {
      var word = 0u;
      ${repeat(4, addByte)}
      out[out_at(index) + i] = word;
    }
    if (lane == 0 && width > 0) { out[out_at(index) + (width >> 2)] = bitcast<u32>(scale); }`;
  const rows: View = { ...vectorsOf(out, [(shape[1] + ROW_TRAILER_BYTES) / 4]), layout: "words" };
  launchQuantizer(gpu, { x, shape, writes: { out: rows } }, quantizer, store);
}

/** The WGSL for the code of a `value` less the zero point. */
function centredCodeOf(value: string): string {
  return `(clamp(round(${value} / scale) + zero, 0, p.max_code) - zero)`;
}

/**
 * Finds each vector's `scale` and `zero` by the formulas that `Quantizer` states, and then runs the WGSL in `store`.
 */
function launchQuantizer(
  gpu: Launcher,
  arrays: Pick<VectorKernel, "x" | "shape" | "writes">,
  quantizer: Quantizer,
  store: string,
): void {
  const floats: Record<string, number> = { clip: quantizer.clip, max_code: topCode(quantizer) };
  const stdDevs = quantizer.clipStdDevs;
  if (stdDevs) floats.std_devs = stdDevs;
  const limitToStdDevs = `
    var sums = vec2f();
    ${EACH_ELEMENT} { sums += vec2f(x[at + i], x[at + i] * x[at + i]); }
    let moments = team_add(thread, sums) / f32(p.width);
    let limits = moments.x + vec2f(-p.std_devs, p.std_devs) * sqrt(max(moments.y - moments.x * moments.x, 0));
    range = vec2f(max(range.x, min(limits.x, 0)), min(range.y, max(limits.y, 0)));`;
  const body = `
    var range = p.clip * team_range(thread, at, width);
    ${stdDevs ? limitToStdDevs : ""}
    ${quantizer.symmetric ? "range = vec2f(-1, 1) * max(-range.x, range.y);" : ""}
    let scale = max((range.y - range.x) / p.max_code, ${SMALLEST_SCALE});
    let zero = round(-range.x / scale);
    ${store}`;
  gpu.launch(vectorKernel({ ...arrays, passes: stdDevs ? 3 : 2, body, floats }));
}

/** Views an array as a list of the vectors along its last axis. */
function vectorsOf(storage: Storage, shape: readonly number[]): View {
  const width = shape.at(-1)!;
  return { storage, strides: [width], vectorLength: width };
}
