import { sizeOf } from "../../base/array.ts";
import { gemm, matricesOf } from "./gemm.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

const THREADS = 128;

/** A workgroup transforms this many elements in its own memory, so this is the largest order that one pass can do. */
export const MAX_ORDER = 1024;

/** Records `Graph.hadamard` with a core `[m, m]`: a fast Walsh-Hadamard transform, then a product with the core. */
export function hadamard(
  gpu: Launcher,
  out: Storage,
  [x, core]: readonly Storage[],
  shape: readonly number[],
  m: number,
): void {
  const count = sizeOf(shape);
  const order = shape.at(-1)! / m;
  if (!core) return sylvester(gpu, out, x, count, order, 1);
  using transformed = gpu.floats(count);
  sylvester(gpu, transformed, x, count, order, 1);
  gemm(gpu, {
    sizes: [count / (m * order), m, order, m],
    out: matricesOf(out, [m, order]),
    a: { storage: core, strides: [0, m, 1] },
    b: matricesOf(transformed, [m, order]),
  });
}

/** Applies H / √order along the middle axis of `x` `[count / (order · inner), order, inner]`. */
function sylvester(gpu: Launcher, out: Storage, x: Storage, count: number, order: number, inner: number): void {
  if (order > MAX_ORDER) {
    // Sylvester's matrix of order a · b is the Kronecker product of those of orders a and b.
    using partlyTransformed = gpu.floats(count);
    sylvester(gpu, partlyTransformed, x, count, MAX_ORDER, inner);
    return sylvester(gpu, out, partlyTransformed, count, order / MAX_ORDER, inner * MAX_ORDER);
  }
  const vectors = { strides: [order * inner, 1], vectorLength: (order - 1) * inner + 1 };
  gpu.launch({
    axes: [{ length: count / (order * inner) }, { length: inner, step: MAX_ORDER / order }],
    workgroups: (size) => Math.ceil(sizeOf(size) * order / MAX_ORDER),
    cost: 2 * order * ELEMENT_COST,
    reads: { x: { storage: x, ...vectors } },
    writes: { out: { storage: out, ...vectors } },
    // `spacing` is the distance between a vector's elements in workgroup memory. It is chosen so that adjacent threads
    // read adjacent addresses: elements of one vector if `inner` is 1, and of different vectors otherwise.
    integers: { order, inner, spacing: inner === 1 ? 1 : MAX_ORDER / order },
    floats: { scale: 1 / Math.sqrt(order) },
    code: BUTTERFLIES,
  });
}

const BUTTERFLIES = `
  var<workgroup> slots: array<f32, ${MAX_ORDER}>;
  // Returns the index of a slot's vector as x and y, and the element's offset from the vector's start as z.
  fn locate(group: i32, slot: i32) -> vec4i {
    let vector = group * (${MAX_ORDER} / p.order) + select(slot & (p.spacing - 1), slot / p.order, p.inner == 1);
    return vec4i(vector / p.size.y, vector % p.size.y, ((slot / p.spacing) & (p.order - 1)) * p.inner, 0);
  }
  ${entryPoint(THREADS)} {
    for (var slot = thread; slot < ${MAX_ORDER}; slot += ${THREADS}) {
      let index = locate(group, slot);
      if (index.x < p.size.x) { slots[slot] = x[x_at(index) + index.z]; }
    }
    for (var gap = p.spacing; gap < p.spacing * p.order; gap *= 2) {
      workgroupBarrier();
      for (var pair = thread; pair < ${MAX_ORDER / 2}; pair += ${THREADS}) {
        let slot = 2 * pair - (pair & (gap - 1));
        let a = slots[slot];
        let b = slots[slot + gap];
        slots[slot] = a + b;
        slots[slot + gap] = a - b;
      }
    }
    workgroupBarrier();
    for (var slot = thread; slot < ${MAX_ORDER}; slot += ${THREADS}) {
      let index = locate(group, slot);
      if (index.x < p.size.x) { out[out_at(index) + index.z] = slots[slot] * p.scale; }
    }
  }`;
