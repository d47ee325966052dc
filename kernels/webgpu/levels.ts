import { sizeOf } from "../../base/array.ts";
import { type Levels, spacingOf } from "../levels.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

const THREADS = 64;

/** Declares `nearest(x)`, the nearest level and its code, and `per(scale)`, which is 1 / scale or else 0. */
export function levelFunctions(levels: Levels): string {
  return `
    fn per(scale: f32) -> f32 { return select(1 / scale, 0, abs(scale) < 1e-36); }
    fn nearest(x: f32) -> vec2f { ${"table" in levels ? inTable(levels.table) : inSteps(spacingOf(levels))} }`;
}

function inTable(table: readonly number[]): string {
  const climbs = table.slice(1).map((level, i) =>
    ` + f32(x >= ${(table[i] + level) / 2}) * vec2f(${level - table[i]}, 1)`
  );
  return `return vec2f(${table[0]}, ${-(table.length >> 1)})${climbs.join("")};`;
}

function inSteps({ low, high, share, least, centre }: ReturnType<typeof spacingOf>): string {
  return `
    let inside = clamp(x, ${low}, ${high});
    let step = max(bitcast<f32>(bitcast<u32>(inside) & 0x7f800000u) * ${share}, ${least});
    let q = round(inside / step);
    let binades = f32(bitcast<u32>(step) >> 23u) - ${127 + Math.log2(least)};
    return vec2f(q * step, q + sign(q) * binades * ${1 / share} - ${centre});`;
}

/** The arrays of `Backend.fitLevels`: what it is given, and the `scales` and `offsets` that it finds. */
export type TrialArrays =
  & Record<"weight" | "importance" | "triedScales" | "scales" | "offsets", Storage>
  & { readonly triedOffsets?: Storage };

/** `Backend.fitLevels` on a weight `[rows, width]`, with one thread for each group. */
export function fitLevels(
  gpu: Launcher,
  { weight, importance, triedScales, triedOffsets, scales, offsets }: TrialArrays,
  [rows, width]: readonly number[],
  [groups, trials]: readonly number[],
  { levels, refine }: { levels: Levels; refine: boolean },
): void {
  const [inRow, size] = [groups / rows, rows * width / groups];
  const byGroup = (storage: Storage, reach: number): View => ({ storage, strides: [inRow * reach, reach], reach });
  gpu.launch({
    axes: [{ length: rows, step: Math.ceil(THREADS / inRow) }, { length: inRow, step: inRow }],
    groups: (tile) => Math.ceil(sizeOf(tile) / THREADS),
    cost: trials * size * ELEMENT_COST,
    reads: {
      weight: byGroup(weight, size),
      importance: { storage: importance, strides: [0, size], reach: size },
      tried_scales: byGroup(triedScales, trials),
      ...(triedOffsets && { tried_offsets: byGroup(triedOffsets, trials) }),
    },
    writes: { scales: byGroup(scales, 1), offsets: byGroup(offsets, 1) },
    integers: { members: size, trials, refine: Number(refine) },
    code: `${levelFunctions(levels)}
      ${entryPoint(THREADS)} {
        let index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, 1, 1));
        if (index.x >= p.size.x) { return; }
        var best = vec3f();
        for (var trial = 0; trial < p.trials; trial++) {
          let scale = tried_scales[tried_scales_at(index) + trial];
          let offset = ${triedOffsets ? "tried_offsets[tried_offsets_at(index) + trial]" : "0f"};
          let inverse = per(scale);
          // The weighted sums of 1, level and level², and of the error times 1, level and itself.
          var plain = vec3f();
          var errors = vec3f();
          for (var i = 0; i < p.members; i++) {
            let w = importance[importance_at(index) + i];
            let x = weight[weight_at(index) + i] + offset;
            let level = nearest(x * inverse).x;
            let error = x - level * scale;
            plain += w * vec3f(1, level, level * level);
            errors += w * error * vec3f(1, level, error);
          }
          var change = vec2f();
          if (p.refine == 1) {
            change.x = errors.y * per(plain.z);
            let det = plain.x * plain.z - plain.y * plain.y;
            let both = vec2f(plain.x * errors.y - plain.y * errors.x, plain.y * errors.y - plain.z * errors.x) * per(det);
            if (${
      triedOffsets !== undefined
    } && det > 1e-4 * plain.x * plain.z && offset + both.y >= 0) { change = both; }
          }
          let loss = errors.z - change.x * errors.y + change.y * errors.x;
          if (trial == 0 || loss < best.z) { best = vec3f(vec2f(scale, offset) + change, loss); }
        }
        scales[scales_at(index)] = best.x;
        offsets[offsets_at(index)] = best.y;
      }`,
  });
}
