import type { Kernel, Layout, View } from "./kernel.ts";

/** The part of a kernel that its declarations depend on. */
type Declared =
  & Pick<Kernel, "integers" | "floats">
  & Record<"reads" | "writes", Readonly<Record<string, Pick<View, "layout">>>>;

/**
 * Writes the WGSL declarations that a kernel's code can use. An index is a `vec4i` that counts from the corner of the
 * tile, which is the part of the index space that one dispatch covers.
 *
 * - `p.size` and `p.start` are the tile's size, and its corner in the whole index space.
 * - `p.NAME` is each of the kernel's integers and floats.
 * - Each view `x` has the array `x`, its strides `p.x_strides`, and `x_at(index)`, the position of an index in `x`.
 * - A view in blocks also has `x_block(position, stride, rows, columns)`, which reads four rows of four consecutive
 *   elements. Elements beyond `rows` and `columns` are zeros.
 * - `unravel(flat, size)` is the index of the `flat`th point of a box, in row-major order.
 */
export function declare({ reads, writes, integers = {}, floats = {} }: Declared): string {
  const views = [...Object.entries(reads), ...Object.entries(writes)];
  const fields = [
    ...views.map(([name]) => `${name}_strides: vec4i`),
    ...views.map(([name]) => `${name}_offset: i32`),
    "workgroups: i32",
    ...Object.keys(integers).map((name) => `${name}: i32`),
    ...Object.keys(floats).map((name) => `${name}: f32`),
  ];
  const arrays = views.map(([name, { layout }], i) => `
    @group(0) @binding(${i + 1})
    var<storage, ${name in writes ? "read_write" : "read"}> ${name}: array<${layout ? ELEMENT_TYPE[layout] : "f32"}>;
    fn ${name}_at(index: vec4i) -> i32 { return p.${name}_offset + dot(index, p.${name}_strides); }
    ${layout?.endsWith("blocks") ? blockReader(name, layout) : ""}`);
  return `
    struct Parameters { size: vec4i, start: vec4i, ${fields.join(", ")} }
    @group(0) @binding(0) var<uniform> p: Parameters;
    ${arrays.join("")}
    const LANES = vec4i(0, 1, 2, 3);
    const LOWEST = -3e38f;
    // Integer division is slow on a GPU, and most lengths are 1.
    fn quotient(flat: i32, length: i32) -> i32 {
      if (length == 1) { return flat; }
      return i32(u32(flat) / u32(length));
    }
    fn unravel(flat: i32, size: vec4i) -> vec4i {
      let z = quotient(flat, size.w);
      let y = quotient(z, size.z);
      let x = quotient(y, size.y);
      return vec4i(x, y - x * size.y, z - y * size.z, flat - z * size.w);
    }`;
}

/**
 * Writes `main`, and the head of the function that it calls. The caller appends the body, in which `group` is the
 * workgroup's number and `thread` is the thread's number within it.
 */
export function entryPoint(threads: number): string {
  return `
    @compute @workgroup_size(${threads})
    fn main(
      @builtin(workgroup_id) group_id: vec3u,
      @builtin(num_workgroups) grid: vec3u,
      @builtin(local_invocation_index) thread_id: u32,
    ) {
      // The last row of the grid may have a few workgroups too many.
      let group = i32(group_id.y * grid.x + group_id.x);
      if (group < p.workgroups) { run(group, i32(thread_id)); }
    }
    fn run(group: i32, thread: i32)`;
}

/** Unrolls a loop, by joining the code for each index below `count`. */
export function repeat(count: number, code: (index: number) => string): string {
  return Array.from({ length: count }, (_, index) => code(index)).join("\n");
}

/** Caches a function that writes a shader, because writing one takes longer than the rest of a small call. */
export function memoized<Variant extends unknown[]>(write: (...variant: Variant) => string): typeof write {
  const cache = new Map<string, string>();
  return (...variant) => {
    const key = JSON.stringify(variant);
    if (!cache.has(key)) cache.set(key, write(...variant));
    return cache.get(key)!;
  };
}

/** Declares the outer product. Column j of `outer(a, b)` is a · b[j]. */
export const OUTER = `
  fn outer(a: vec4f, b: vec4f) -> mat4x4f { return mat4x4f(a * b.x, a * b.y, a * b.z, a * b.w); }`;

const ELEMENT_TYPE: Record<Layout, string> = { "blocks": "vec4f", "i8 blocks": "u32", "words": "u32" };

/** Declares `NAME_block`. A row that is aligned takes one load of four elements, and any other is spliced from two. */
function blockReader(name: string, layout: Layout): string {
  // Shifting a byte to the top of a word and back extends its sign.
  const unpackInt8 = "vec4f((vec4i(bitcast<i32>(word)) << vec4u(24, 16, 8, 0)) >> vec4u(24))";
  const unpack = layout === "i8 blocks" ? unpackInt8 : "word";
  return `
    fn ${name}_load4(index: i32) -> vec4f {
      let word = ${name}[index];
      return ${unpack};
    }
    fn ${name}_block(position: i32, stride: i32, rows: i32, columns: i32) -> mat4x4f {
      // Nearly all blocks of a large product are whole and aligned. They need no loop, which naga would guard.
      if (min(rows, columns) >= 4 && ((position | stride) & 3) == 0) {
        let first = position >> 2;
        let step = stride >> 2;
        return mat4x4f(${repeat(4, (row) => `${name}_load4(first + ${row} * step),`)});
      }
      var block = mat4x4f();
      for (var row = 0; row < min(rows, 4) && columns > 0; row++) {
        let at = position + row * stride;
        let shift = at & 3;
        var values = ${name}_load4(at >> 2);
        if (shift > 0) {
          if (shift + columns > 4) { values = select(values, ${name}_load4((at >> 2) + 1), LANES < vec4i(shift)); }
          values = select(select(values.yzwx, values.zwxy, shift == 2), values.wxyz, shift == 3);
        }
        block[row] = select(vec4f(), values, LANES < vec4i(columns));
      }
      return block;
    }`;
}
