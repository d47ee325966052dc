import { sizeOf } from "../../base/array.ts";
import { type Levels, type Spacing, spacingOf } from "../levels.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

const THREADS = 64;

/**
 * Declares two WGSL functions. `nearest(x)` returns the nearest level and its code. `reciprocal(x)` is 1 / x, or 0 if x
 * is zero or tiny.
 */
export function levelFunctions(levels: Levels): string {
  const nearest = "table" in levels ? nearestInTable(levels.table) : nearestBySpacing(spacingOf(levels));
  return `
    fn reciprocal(x: f32) -> f32 { return select(1 / x, 0, abs(x) < 1e-36); }
    fn nearest(x: f32) -> vec2f { ${nearest} }`;
}

/** Starts at the lowest level, and goes up by one level for each midpoint that x has reached. It needs no branch. */
function nearestInTable(table: readonly number[]): string {
  const increments = table.slice(1).map((level, i) => {
    const previous = table[i];
    return ` + f32(x >= ${(previous + level) / 2}) * vec2f(${level - previous}, 1)`;
  });
  const lowestCode = -(table.length >> 1);
  return `return vec2f(${table[0]}, ${lowestCode})${increments.join("")};`;
}

/** Rounds by the rule that `Spacing` states. The mask keeps only a float's exponent. */
function nearestBySpacing({ low, high, relativeStep, minStep, codeOffset }: Spacing): string {
  return `
    let clamped = clamp(x, ${low}, ${high});
    let step = max(bitcast<f32>(bitcast<u32>(clamped) & 0x7f800000u) * ${relativeStep}, ${minStep});
    let q = round(clamped / step);
    let doublings = f32(bitcast<u32>(step) >> 23u) - ${127 + Math.log2(minStep)};
    return vec2f(q * step, q + sign(q) * doublings * ${1 / relativeStep} - ${codeOffset});`;
}

/** The arrays of `Backend.fitLevels`. `scales` and `offsets` receive the results. */
export type TrialArrays =
  & Record<"weight" | "importance" | "trialScales" | "scales" | "offsets", Storage>
  & { readonly trialOffsets?: Storage };

/** Records `Backend.fitLevels` on a weight `[rows, width]`, with one thread for each quantization group. */
export function fitLevels(
  gpu: Launcher,
  { weight, importance, trialScales, trialOffsets, scales, offsets }: TrialArrays,
  [rows, width]: readonly number[],
  [groups, trials]: readonly number[],
  { levels, refine }: { levels: Levels; refine: boolean },
): void {
  const groupsPerRow = groups / rows;
  const groupSize = rows * width / groups;
  const perGroup = (storage: Storage, vectorLength: number): View => ({
    storage,
    strides: [groupsPerRow * vectorLength, vectorLength],
    vectorLength,
  });
  const reads: Record<string, View> = {
    weight: perGroup(weight, groupSize),
    importance: { storage: importance, strides: [0, groupSize], vectorLength: groupSize },
    trial_scales: perGroup(trialScales, trials),
  };
  if (trialOffsets) reads.trial_offsets = perGroup(trialOffsets, trials);
  const hasOffsets = trialOffsets !== undefined;
  gpu.launch({
    axes: [{ length: rows, step: Math.ceil(THREADS / groupsPerRow) }, { length: groupsPerRow, step: groupsPerRow }],
    workgroups: (tile) => Math.ceil(sizeOf(tile) / THREADS),
    cost: trials * groupSize * ELEMENT_COST,
    reads,
    writes: { scales: perGroup(scales, 1), offsets: perGroup(offsets, 1) },
    integers: { group_size: groupSize, trials, refine: Number(refine) },
    code: `${levelFunctions(levels)}
      ${entryPoint(THREADS)} {
        let index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, 1, 1));
        if (index.x >= p.size.x) { return; }
        // The scale, offset and loss of the best trial so far.
        var best = vec3f();
        for (var trial = 0; trial < p.trials; trial++) {
          let scale = trial_scales[trial_scales_at(index) + trial];
          let offset = ${hasOffsets ? "trial_offsets[trial_offsets_at(index) + trial]" : "0f"};
          let inverse = reciprocal(scale);
          // The weighted sums of 1, level and level².
          var moments = vec3f();
          // The weighted sums of error, error · level and error².
          var errors = vec3f();
          for (var i = 0; i < p.group_size; i++) {
            let w = importance[importance_at(index) + i];
            let x = weight[weight_at(index) + i] + offset;
            let level = nearest(x * inverse).x;
            let error = x - level * scale;
            moments += w * vec3f(1, level, level * level);
            errors += w * error * vec3f(1, level, error);
          }
          // The least-squares change of the scale and the offset, or of the scale alone if the joint one is unsafe.
          var change = vec2f();
          if (p.refine == 1) {
            change.x = errors.y * reciprocal(moments.z);
            let det = moments.x * moments.z - moments.y * moments.y;
            let joint = vec2f(
              moments.x * errors.y - moments.y * errors.x,
              moments.y * errors.y - moments.z * errors.x,
            ) * reciprocal(det);
            if (${hasOffsets} && det > 1e-4 * moments.x * moments.z && offset + joint.y >= 0) { change = joint; }
          }
          let loss = errors.z - change.x * errors.y + change.y * errors.x;
          if (trial == 0 || loss < best.z) { best = vec3f(vec2f(scale, offset) + change, loss); }
        }
        scales[scales_at(index)] = best.x;
        offsets[offsets_at(index)] = best.y;
      }`,
  });
}
