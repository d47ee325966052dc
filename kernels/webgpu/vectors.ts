import { type Quantizer, SMALLEST_SCALE } from "../operations.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { EACH_ELEMENT, vectorKernel } from "./teams.ts";

/** `Graph.norm`. */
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

/** `Graph.quantize`. */
export function quantize(
  gpu: Launcher,
  out: Storage,
  x: Storage,
  shape: readonly number[],
  { bits, clip, reach }: Quantizer,
): void {
  const tails = `
    var sums = vec2f();
    ${EACH_ELEMENT} { sums += vec2f(x[at + i], x[at + i] * x[at + i]); }
    let moments = team_add(thread, sums) / f32(p.width);
    let ends = moments.x + vec2f(-p.reach, p.reach) * sqrt(max(moments.y - moments.x * moments.x, 0));
    range = vec2f(max(range.x, min(ends.x, 0)), min(range.y, max(ends.y, 0)));`;
  const body = `
    var range = p.clip * team_range(thread, at, width);${reach ? tails : ""}
    let scale = max((range.y - range.x) / p.top, ${SMALLEST_SCALE});
    let zero = round(-range.x / scale);
    ${EACH_ELEMENT} { out[out_at(index) + i] = (clamp(round(x[at + i] / scale) + zero, 0, p.top) - zero) * scale; }`;
  const floats = { clip, top: 2 ** bits - 1, ...(reach && { reach }) };
  gpu.launch(vectorKernel({ x, shape, passes: reach ? 3 : 2, body, writes: { out: vectorsOf(out, shape) }, floats }));
}

function vectorsOf(storage: Storage, shape: readonly number[]): View {
  return { storage, strides: shape.slice(-1), reach: shape.at(-1) };
}
