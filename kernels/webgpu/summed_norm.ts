/** The kernel for an RMS norm whose rows are also summed. It saves reading the norm's output again. */
import { sizeOf } from "../../base/array.ts";
import { copyOf } from "./expression.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { reduce } from "./reduce.ts";
import { teamReduction, teamSizeFor, THREADS } from "./teams.ts";
import { entryPoint, memoized, repeat } from "./wgsl.ts";

/** A workgroup normalizes and sums a band of this many rows. */
export const BAND_ROWS = 16;

/** Each thread holds its columns of a row and of the sum in registers. A wider row would not fit those. */
const MAX_WIDTH = 64 * THREADS;

/** Whether `summedNorm` can take runs of so many rows of this width. */
export function summedNormFits(rows: number, width: number): boolean {
  return rows % BAND_ROWS === 0 && width % THREADS === 0 && teamSizeFor(width) === THREADS && width <= MAX_WIDTH;
}

/** Records `Graph.norm` of `x`, which is `[rows, width]` or `[runs, rows, width]`, and the `sums` of each run's rows. */
export function summedNorm(
  gpu: Launcher,
  { out, sums, x }: Record<"out" | "sums" | "x", Storage>,
  shape: readonly number[],
  epsilon: number,
): void {
  const [rows, width] = shape.slice(-2);
  const bands = sizeOf(shape) / width / BAND_ROWS;
  using bandSums = gpu.floats(bands * width);
  const perBand = (storage: Storage, vectorLength: number): View => ({
    storage,
    strides: [vectorLength],
    vectorLength,
  });
  gpu.launch({
    axes: [{ length: bands }],
    workgroups: ([bands]) => bands,
    cost: 2 * BAND_ROWS * width * ELEMENT_COST,
    reads: { x: perBand(x, BAND_ROWS * width) },
    writes: { out: perBand(out, BAND_ROWS * width), band_sums: perBand(bandSums, width) },
    integers: { width, team: THREADS },
    floats: { epsilon },
    code: summedNormCode(width / THREADS),
  });
  reduce(gpu, sums, copyOf(bandSums), shape.with(-2, rows / BAND_ROWS), { fn: "sum", axis: shape.length - 2 });
}

const summedNormCode = memoized((columns: number): string =>
  `${teamReduction("team_add", "a + b")}
  ${entryPoint(THREADS)} {
    let band = vec4i(group, 0, 0, 0);
    ${repeat(columns, (i) => `var sum${i} = 0f;`)}
    for (var row = 0; row < ${BAND_ROWS}; row++) {
      let first = row * p.width + thread;
      var squares = 0f;
      ${repeat(columns, (i) => `var x${i} = x[x_at(band) + first + ${i * THREADS}]; squares += x${i} * x${i};`)}
      let factor = 1 / sqrt(team_add(thread, vec2f(squares)).x / f32(p.width) + p.epsilon);
      ${
    repeat(columns, (i) => `x${i} *= factor; sum${i} += x${i}; out[out_at(band) + first + ${i * THREADS}] = x${i};`)
  }
    }
    ${repeat(columns, (i) => `band_sums[band_sums_at(band) + thread + ${i * THREADS}] = sum${i};`)}
  }`
);
