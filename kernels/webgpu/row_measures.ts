/** The kernel of `Backend.measureRows`. It reads each row once, and rotates it in the workgroup's memory. */
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { teamSizeFor, THREADS } from "./teams.ts";
import { entryPoint, memoized } from "./wgsl.ts";

/** The floats of workgroup memory that every adapter has. They hold the rows of all teams, unless one row is longer. */
const MIN_ROOM = 4096;

/** The steps of a thread's product with the core, at most. llvmpipe silently ends its loops after 65,535 iterations. */
const MAX_CORE_STEPS = 2 ** 15;

/** The arrays of a `SignedHadamard`, whose core is `[coreOrder, coreOrder]`. */
export interface RotationArrays extends Record<"signs" | "core", Storage> {
  readonly coreOrder: number;
}

/** Whether `measureRows` can take rows of this width, on a device with so many bytes of workgroup memory. */
export function rowMeasuresFit(gpu: Launcher, workgroupBytes: number, width: number, coreOrder = 1): boolean {
  const coreFits = coreOrder ** 2 <= gpu.budget.elements && width / teamSizeFor(width) * coreOrder <= MAX_CORE_STEPS;
  return 4 * width <= workgroupBytes && coreFits;
}

/** Records `Backend.measureRows` of `x` `[count, width]`. */
export function measureRows(
  gpu: Launcher,
  out: Storage,
  x: Storage,
  [count, width]: readonly number[],
  rotation?: RotationArrays,
): void {
  const team = teamSizeFor(width);
  const coreOrder = rotation?.coreOrder ?? 1;
  const order = width / coreOrder;
  const reads: Record<string, View> = { x: { storage: x, strides: [width], vectorLength: width } };
  if (rotation) {
    reads.signs = { storage: rotation.signs, strides: [], vectorLength: width };
    reads.core = { storage: rotation.core, strides: [], vectorLength: coreOrder ** 2 };
  }
  gpu.launch({
    // The second axis is that of the three measures. If a binding cannot span them, the work is repeated for each.
    axes: [{ length: count, step: THREADS / team }, { length: 3, sequential: true }],
    workgroups: ([count]) => Math.ceil(count * team / THREADS),
    cost: width * ELEMENT_COST,
    reads,
    writes: { out: { storage: out, strides: [1, count] } },
    integers: { width, team, order, core_order: coreOrder },
    floats: { scale: 1 / Math.sqrt(order) },
    code: rowMeasuresCode(Math.max(MIN_ROOM, width), rotation !== undefined),
  });
}

/** The statements that rotate a team's row, which lies in `room` from `base` on, and find its `rotated_peak`. */
const ROTATE = `
  for (var gap = 1; gap < p.order; gap *= 2) {
    workgroupBarrier();
    for (var pair = lane; 2 * pair < width; pair += p.team) {
      let at = base + 2 * pair - (pair & (gap - 1));
      let a = room[at];
      let b = room[at + gap];
      room[at] = a + b;
      room[at + gap] = a - b;
    }
  }
  workgroupBarrier();
  var rotated_peak = 0f;
  for (var i = lane; i < width; i += p.team) {
    let core_row = core_at(index) + (i >> firstTrailingBit(u32(p.order))) * p.core_order;
    let column = base + (i & (p.order - 1));
    var value = 0f;
    for (var j = 0; j < p.core_order; j++) { value += core[core_row + j] * room[column + j * p.order]; }
    rotated_peak = max(rotated_peak, abs(value * p.scale));
  }`;

const rowMeasuresCode = memoized((roomFloats: number, rotates: boolean): string => `
  var<workgroup> room: array<f32, ${roomFloats}>;
  // Once the rows are not needed any more, the room holds three partial results for each thread.
  fn load_partial(thread: i32) -> vec3f { return vec3f(room[3 * thread], room[3 * thread + 1], room[3 * thread + 2]); }
  fn store_partial(thread: i32, partial: vec3f) {
    room[3 * thread] = partial.x;
    room[3 * thread + 1] = partial.y;
    room[3 * thread + 2] = partial.z;
  }
  ${entryPoint(THREADS)} {
    let index = vec4i((group * ${THREADS} + thread) / p.team, 0, 0, 0);
    let lane = thread & (p.team - 1);
    let width = select(0, p.width, index.x < p.size.x);
    let base = thread / p.team * p.width;
    var squares = 0f;
    var peak = 0f;
    for (var i = lane; i < width; i += p.team) {
      let value = x[x_at(index) + i];
      squares += value * value;
      peak = max(peak, abs(value));
      ${rotates ? "room[base + i] = value * signs[signs_at(index) + i];" : ""}
    }
    ${rotates ? ROTATE : "let rotated_peak = peak;"}
    workgroupBarrier();
    var partial = vec3f(squares, peak, rotated_peak);
    for (var gap = p.team >> 1; gap > 0; gap >>= 1) {
      store_partial(thread, partial);
      workgroupBarrier();
      let other = load_partial(thread ^ gap);
      partial = vec3f(partial.x + other.x, max(partial.yz, other.yz));
      workgroupBarrier();
    }
    if (lane > 0 || width == 0) { return; }
    partial.x = sqrt(partial.x);
    for (var i = 0; i < p.size.y; i++) { out[out_at(index + vec4i(0, i, 0, 0))] = partial[p.start.y + i]; }
  }`);
