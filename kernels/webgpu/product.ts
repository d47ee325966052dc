/**
 * Writes the WGSL that multiplies one workgroup's tile, for the matrix product and for the probe. It is the usual
 * scheme: the workgroup stages a slice of both factors in its shared memory, and each thread accumulates 4 × 4 blocks
 * of the result in registers. Factors are loaded and staged as vectors of four numbers.
 */
import type { ProductTiling } from "./candidates.ts";
import { OUTER, repeat } from "./wgsl.ts";

/** The number of threads in a workgroup. */
export function productThreads({ rows, columns, perThread }: ProductTiling): number {
  return rows * columns / perThread ** 2;
}

/** The bytes of workgroup memory that the shader needs. */
export function productBytes({ rows, columns, depth }: ProductTiling): number {
  return 4 * depth * (rows + columns);
}

/** How the factors lie in memory. `productCode` explains the kinds other than `strided`. */
type Arrangement = "strided" | "gathered" | "paired";

/**
 * Declares these names, for a kernel that has the views `a` and `b` with a layout in blocks:
 *
 * - `Factor` locates a workgroup's part of a factor: `count` rows of a or columns of b, from `position` on. One of its
 *   two strides must be 1.
 * - `multiply(thread, a_factor, b_factor, depth)` returns the thread's `BLOCKS` blocks of the tile.
 * - `corner(thread, q)` is the first row and column of block q in the tile. Its element `[j][i]` lies at that + (i, j).
 * - `thread_position(thread)` is the thread's row and column in the workgroup.
 * - `staged` is the workgroup memory. It is free for other uses before and after `multiply`.
 *
 * If the factors are `gathered`, their inner axes must be contiguous, and a `Factor` has the further field `order`. Its
 * row i is then the row `a_row(order + i)` or `b_row(order + i)` from `position` on. The kernel declares those functions.
 *
 * If they are `paired`, their inner axes must be contiguous too. The tile's even columns then come from `b`, and its odd
 * ones from a third view `twin` with the same strides. A `Factor` has the further field `twin_position`, and the `count`
 * of the right one is that of its pairs.
 */
export function productCode(tiling: ProductTiling, arrangement: Arrangement = "strided"): string {
  const { rows, columns, depth, perThread, prefetch, unrolled } = tiling;
  const blocksPerSide = perThread / 4;
  const blocks = blocksPerSide ** 2;
  const threadRows = rows / perThread;
  const threadColumns = columns / perThread;
  const startOfB = depth * rows / 4;
  const a = loaderOf(tiling, "a", rows, 0, arrangement === "paired" ? "strided" : arrangement);
  const b = loaderOf(tiling, "b", columns, startOfB, arrangement);
  const furtherField = { strided: "", gathered: "order: i32", paired: "twin_position: i32" }[arrangement];
  const fetchBoth = (k: string): string => a.fetch(k) + b.fetch(k);
  const readA = (line: string, i: number): string =>
    `let a${i} = staged[${line} * ${rows / 4} + y + ${i * threadRows}];`;
  const readB = (line: string, j: number): string =>
    `let b${j} = staged[${line} * ${columns / 4} + x + ${startOfB + j * threadColumns}];`;
  const multiplyLine = (line: string): string => `
    {
      ${repeat(blocksPerSide, (i) => readA(line, i))}
      ${repeat(blocksPerSide, (j) => readB(line, j))}
      ${repeat(blocks, (q) => `c${q} += outer(a${Math.floor(q / blocksPerSide)}, b${q % blocksPerSide});`)}
    }`;
  const multiplySlice = unrolled
    ? repeat(depth, (line) => multiplyLine(`${line}`))
    : `for (var line = 0; line < ${depth}; line++) ${multiplyLine("line")}`;
  return `${OUTER}
    const BLOCKS = ${blocks};
    struct Factor { position: i32, outer_stride: i32, inner_stride: i32, count: i32, ${furtherField} }
    var<workgroup> staged: array<vec4f, ${productBytes(tiling) / 16}>;
    fn long_stride(factor: Factor) -> i32 {
      return select(factor.inner_stride, factor.outer_stride, factor.inner_stride == 1);
    }
    // Whether a factor fills its side of the tile, and each of its blocks can be read by four loads of a vector.
    fn is_aligned(factor: Factor, extent: i32) -> bool {
      return factor.count >= extent && ((factor.position | long_stride(factor)) & 3) == 0;
    }
    ${a.functions}
    ${b.functions}
    fn thread_position(thread: i32) -> vec2i {
      return vec2i(thread >> ${Math.log2(threadColumns)}, thread & ${threadColumns - 1});
    }
    fn corner(thread: i32, q: i32) -> vec2i {
      let block = vec2i(q >> ${blocksPerSide - 1}, q & ${blocksPerSide - 1});
      return 4 * (thread_position(thread) + vec2i(${threadRows}, ${threadColumns}) * block);
    }
    fn multiply(thread: i32, a_factor: Factor, b_factor: Factor, depth: i32) -> array<mat4x4f, BLOCKS> {
      let y = thread_position(thread).x;
      let x = thread_position(thread).y;
      ${repeat(blocks, (q) => `var c${q} = mat4x4f();`)}
      ${a.variables}
      ${b.variables}
      ${prefetch ? fetchBoth("0") : ""}
      for (var k = 0; k < depth; k += ${depth}) {
        ${prefetch ? "" : fetchBoth("k")}
        ${a.stage}
        ${b.stage}
        workgroupBarrier();
        ${prefetch ? fetchBoth(`k + ${depth}`) : ""}
        ${multiplySlice}
        workgroupBarrier();
      }
      return array<mat4x4f, BLOCKS>(${repeat(blocks, (q) => `c${q},`)});
    }`;
}

/** The pieces of WGSL that move a factor in 4 × 4 blocks from storage into registers, and from there into `staged`. */
interface Loader {
  /** Declarations for the top level of the shader. */
  readonly functions: string;
  /** Declarations of the thread's registers. */
  readonly variables: string;
  /** Statements that load the slice that starts at `k` on the inner axis into the registers. */
  fetch(k: string): string;
  /** Statements that write the registers to `staged`. */
  readonly stage: string;
}

/**
 * The loader of one factor, which has `extent` rows (a) or columns (b) in the tile. It fills `staged` from `start` on,
 * with one "line" of `extent` numbers for each position on the inner axis.
 */
function loaderOf(
  tiling: ProductTiling,
  name: "a" | "b",
  extent: number,
  start: number,
  arrangement: Arrangement,
): Loader {
  const gathered = arrangement === "gathered";
  const threads = productThreads(tiling);
  const vectorsPerLine = extent / 4;
  const blocks = vectorsPerLine * tiling.depth / 4;
  const loadsPerThread = Math.ceil(blocks / threads);
  // If there are more threads than blocks, the first threads load a and the last ones load b.
  const firstBlock = name === "b" ? Math.min(0, blocks - threads) : 0;
  const blockNumber = (load: number): string => `thread + ${firstBlock + load * threads}`;
  const eachLoad = (statement: (register: string, corner: string, rows: string) => string): string =>
    repeat(loadsPerThread, (load) => {
      const code = statement(`${name}_register${load}`, `${name}_corner${load}`, `${name}_rows${load}`);
      return blocks < threads ? `if (u32(${blockNumber(load)}) < ${blocks}) { ${code} }` : code;
    });
  const fetchWithChecks = (k: string): string =>
    eachLoad((register, corner) => `${register} = ${name}_fetch(${corner}, ${name}_factor, ${k}, depth);`);
  const fetchAligned = (k: string): string =>
    eachLoad((register, corner) => `${register} = ${name}_fetch_aligned(${corner}, ${name}_factor, ${k});`);
  // The test is the same for all threads, and within a large product it fails only at the edges.
  const fetchEither = (k: string): string => `
    if (${name}_is_aligned && ${k} + ${tiling.depth} <= depth) { ${fetchAligned(k)} } else { ${fetchWithChecks(k)} }`;
  const fetchGathered = (k: string): string =>
    eachLoad((register, corner, rows) => `${register} = ${name}_gather(${rows}, ${k} + ${corner}.y, depth);`);
  const fetchPaired = (k: string): string =>
    eachLoad((register, corner) => `${register} = fetch_pairs(${corner}, ${name}_factor, ${k}, depth);`);
  const fetchInPlace = tiling.unrolled ? fetchEither : fetchWithChecks;
  const mask = vectorsPerLine - 1;
  const shift = Math.log2(vectorsPerLine);
  return {
    variables: `let ${name}_is_aligned = is_aligned(${name}_factor, ${extent});` +
      repeat(loadsPerThread, (load) => `
        let ${name}_corner${load} = ${name}_corner(${blockNumber(load)}, ${name}_factor);
        ${gathered ? `let ${name}_rows${load} = ${name}_rows(${name}_corner${load}.x, ${name}_factor);` : ""}
        var ${name}_register${load} = mat4x4f();`),
    fetch: { strided: fetchInPlace, gathered: fetchGathered, paired: fetchPaired }[arrangement],
    stage: eachLoad((register, corner) => `${name}_stage(${corner}, ${name}_factor, ${register});`),
    functions: `${gathered ? gatherFunctions(name) : ""} ${arrangement === "paired" ? FETCH_PAIRS : ""}
      // Returns where block n starts on the outer and the inner axis. If the inner axis is contiguous, two adjacent
      // threads read 32 adjacent bytes. With more than two, their writes would conflict in one bank of shared memory.
      fn ${name}_corner(n: i32, factor: Factor) -> vec2i {
        let in_pairs = vec2i((n >> 1) & ${mask}, (n & 1) + 2 * (n >> ${shift + 1}));
        return 4 * select(vec2i(n & ${mask}, n >> ${shift}), in_pairs, factor.inner_stride == 1);
      }
      fn ${name}_fetch(at: vec2i, factor: Factor, k: i32, depth: i32) -> mat4x4f {
        let inner_is_contiguous = factor.inner_stride == 1;
        let position = factor.position + at.x * factor.outer_stride + (k + at.y) * factor.inner_stride;
        let remaining = vec2i(factor.count, depth - k) - at;
        let counts = select(remaining.yx, remaining, inner_is_contiguous);
        return ${name}_block(position, long_stride(factor), counts.x, counts.y);
      }
      fn ${name}_fetch_aligned(at: vec2i, factor: Factor, k: i32) -> mat4x4f {
        let first = (factor.position + at.x * factor.outer_stride + (k + at.y) * factor.inner_stride) >> 2;
        let step = long_stride(factor) >> 2;
        return mat4x4f(${repeat(4, (row) => `${name}_load4(first + ${row} * step),`)});
      }
      fn ${name}_stage(at: vec2i, factor: Factor, fetched: mat4x4f) {
        var block = fetched;
        if (factor.inner_stride == 1) { block = transpose(fetched); }
        ${repeat(4, (i) => `staged[${start} + (at.y + ${i}) * ${vectorsPerLine} + (at.x >> 2)] = block[${i}];`)}
      }`,
  };
}

/** Declares the function that loads a block of a paired factor, which has two rows each of `b` and `twin`. */
const FETCH_PAIRS = `
  fn fetch_pairs(at: vec2i, factor: Factor, k: i32, depth: i32) -> mat4x4f {
    let stride = factor.outer_stride;
    let first = vec2i(factor.position, factor.twin_position) + (at.x >> 1) * stride + k + at.y;
    let rows = min(2, factor.count - (at.x >> 1));
    let columns = depth - k - at.y;
    if (rows == 2 && columns >= 4 && ((first.x | first.y | stride) & 3) == 0) {
      let vectors = vec4i(first, first + stride) >> vec4u(2);
      return mat4x4f(b_load4(vectors.x), twin_load4(vectors.y), b_load4(vectors.z), twin_load4(vectors.w));
    }
    let even = b_block(first.x, stride, rows, columns);
    let odd = twin_block(first.y, stride, rows, columns);
    return mat4x4f(even[0], odd[0], even[1], odd[1]);
  }`;

/** Declares the functions that load a block of a gathered factor. */
function gatherFunctions(name: "a" | "b"): string {
  return `
    // The positions of four rows from the given one on. Beyond the factor's last row, that row is repeated.
    fn ${name}_rows(first: i32, factor: Factor) -> vec4i {
      let at = factor.order + min(first + LANES, vec4i(factor.count - 1));
      return factor.position + factor.outer_stride * vec4i(${repeat(4, (row) => `${name}_row(at[${row}]),`)});
    }
    fn ${name}_gather(rows: vec4i, k: i32, depth: i32) -> mat4x4f {
      let at = rows + k;
      if (k + 4 <= depth && ((at.x | at.y | at.z | at.w) & 3) == 0) {
        return mat4x4f(${repeat(4, (row) => `${name}_load4(at[${row}] >> 2),`)});
      }
      var block = mat4x4f();
      for (var column = 0; column < min(4, depth - k); column++) {
        let vector = (at + column) >> vec4u(2);
        let lane = (at + column) & vec4i(3);
        block[column] = vec4f(${repeat(4, (row) => `${name}_load4(vector[${row}])[lane[${row}]],`)});
      }
      return transpose(block);
    }`;
}
