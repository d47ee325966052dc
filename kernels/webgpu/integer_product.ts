/**
 * The product of quantized activations and int8 weights, both packed four codes to a word. A dispatch sums so few terms
 * that even f32 holds every sum exactly. All variants therefore give the same bytes, whether they multiply in f32 or
 * in integers.
 */
import { type IntegerTiling, integerTilingFor, TILE_MULTIPLE } from "./candidates.ts";
import { type Choices, FIND_MEMBER, launchWithChoices, toMember } from "./choices.ts";
import type { Kernel } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { entryPoint, memoized, repeat } from "./wgsl.ts";

/** A row of packed activations ends in this many bytes, which start with its scale and keep the next row aligned. */
export const ROW_TRAILER_BYTES = 32;

/** The largest magnitude of a weight's code that `Graph.integerMatmul` takes. */
const MAX_WEIGHT_CODE = 64;
/** An f32 holds every integer up to this. */
const MAX_EXACT_SUM = 2 ** 24;
/** A longer inner axis takes several dispatches, because llvmpipe silently ends long loops. */
const MAX_SUM_LENGTH = 8192;
/**
 * Workgroup memory holds this many lines of each factor. A line has one number, or one word, for each row or column.
 */
const LINES = 16;
/** A thread sums this many rows by this many columns. */
const PER_THREAD = 8;

/** For each variant, the type of four entries of a line, and of four sums. */
const TYPES = {
  f32: { staged: "vec4f", sums: "vec4f" },
  f16: { staged: "vec4<f16>", sums: "vec4f" },
  dot4: { staged: "vec4u", sums: "vec4i" },
} satisfies Record<IntegerTiling["variant"], object>;

/**
 * Whether this kernel can take a product. The activations' `magnitudeBits` must fit an int8, and rows must be whole words.
 */
export function fitsPackedProduct(bits: number, [k, n]: readonly number[]): boolean {
  return bits <= 7 && k % 4 === 0 && n % 4 === 0;
}

/**
 * The arrays of a product: `activations` from `packActivations`, `codes` `[k, n]`, `scales` `[n]`, `out` `[m, n]`. With
 * `choices`, the codes and the scales are stacks.
 */
export type IntegerProductArrays =
  & Record<"out" | "activations" | "codes" | "scales", Storage>
  & { readonly choices?: Choices };

/** Records `Graph.integerMatmul` on activations with these `magnitudeBits`. Only the tuner and tests pass a `forcedTiling`. */
export function integerProduct(
  gpu: Launcher,
  { out, activations, codes, scales, choices }: IntegerProductArrays,
  [rows, n, k]: readonly number[],
  bits: number,
  forcedTiling?: IntegerTiling,
): void {
  const runs = choices?.runs ?? 1;
  const m = rows / runs;
  const tiling = forcedTiling ?? integerTilingFor(gpu.tilings, m, n);
  const { side } = tiling;
  const rowWords = (k + ROW_TRAILER_BYTES) / 4;
  const maxSumLength = Math.min(MAX_SUM_LENGTH, MAX_EXACT_SUM / MAX_WEIGHT_CODE / 2 ** bits);
  // The index space is (row, four columns, four terms, run of rows), so that no cut falls inside a word.
  const kernel: Kernel = {
    axes: [
      { length: m, step: TILE_MULTIPLE },
      { length: n / 4, step: TILE_MULTIPLE / 4 },
      { length: k / 4, step: LINES, maxLength: maxSumLength / 4, sequential: true },
      { length: runs },
    ],
    workgroups: ([rows, quads, , runs]) => runs * Math.ceil(rows / side) * Math.ceil(4 * quads / side),
    // A thin matrix takes as long as a whole tile.
    cost: 4 * 4 * Math.max(1, side / m) * Math.max(1, side / n),
    reads: {
      a: { storage: activations, layout: "words", strides: [rowWords, 0, 1, m * rowWords] },
      b: { storage: codes, layout: "words", strides: [0, 1, n], vectorLength: 3 * n / 4 + 1 },
      row_scales: { storage: activations, offset: k / 4, strides: [rowWords, 0, 0, m * rowWords] },
      scales: { storage: scales, strides: [0, 4], vectorLength: 4 },
    },
    writes: { out: { storage: out, strides: [n, 4, 0, m * n], vectorLength: 4 } },
    directives: tiling.variant === "f16" ? "enable f16;" : undefined,
    code: integerProductCode(tiling, choices !== undefined),
  };
  if (choices) launchWithChoices(gpu, kernel, choices, 3, { b: k * n / 4, scales: n });
  else gpu.launch(kernel);
}

/** The number of threads in a workgroup. */
export function integerProductThreads({ side }: IntegerTiling): number {
  return (side / PER_THREAD) ** 2;
}

/** The bytes of workgroup memory that the shader needs. */
export function integerProductBytes({ side, variant }: IntegerTiling): number {
  return 2 * LINES * side * (variant === "f16" ? 2 : 4);
}

/**
 * Declares `fetch_a` and `fetch_b`. Each gives a word of four terms for four rows or columns, or zeros past the edge.
 * `first` is the position of `index` in b.
 */
const FETCH = `
  fn fetch_a(index: vec4i) -> vec4u {
    if (index.z >= p.size.z) { return vec4u(); }
    // A row past the edge repeats the last one, and its results are never stored.
    let at = a_at(vec4i(0, 0, index.zw)) + min(index.x + vec4i(0, 1, 2, 3), vec4i(p.size.x - 1)) * p.a_strides.x;
    return vec4u(a[at.x], a[at.y], a[at.z], a[at.w]);
  }
  fn fetch_b(index: vec4i, first: i32) -> vec4u {
    if (index.y >= p.size.y || index.z >= p.size.z) { return vec4u(); }
    // A stored word holds four columns of one term, so the 4 × 4 bytes are transposed.
    var words = vec4u();
    ${
  repeat(4, (term) => `
      words |= ((vec4u(b[first + ${term} * (p.b_strides.z >> 2)]) >> BYTES) & vec4u(255)) << vec4u(${8 * term});`)
}
    return words;
  }`;

/** The shader. Each thread sums two quads of rows by two quads of columns, half a tile apart. */
export const integerProductCode: (tiling: IntegerTiling, chooses?: boolean) => string = memoized((tiling, chooses) => {
  const { side, variant, unrolled } = tiling;
  const { staged, sums } = TYPES[variant];
  const threads = integerProductThreads(tiling);
  const quads = side / 4;
  const half = quads / 2;
  const isPacked = variant === "dot4";
  const wordsPerSlice = isPacked ? LINES : LINES / 4;

  // Shifting a byte to the top of a word and back extends its sign.
  const unpack = (term: number): string => `${staged}((bitcast<vec4i>(words) << vec4u(${24 - 8 * term})) >> vec4u(24))`;
  const stage = (name: string): string =>
    isPacked
      ? `staged_${name}[word * ${quads} + quad] = words;`
      : repeat(4, (term) => `staged_${name}[(4 * word + ${term}) * ${quads} + quad] = ${unpack(term)};`);
  const timesRow = isPacked
    ? `fn times(row: u32, columns: vec4u) -> vec4i {
        return vec4i(${repeat(4, (column) => `dot4I8Packed(row, columns[${column}]),`)});
      }`
    : "fn times(row: f32, columns: vec4f) -> vec4f { return row * columns; }";
  const read = (name: string, position: string): string => `${isPacked ? "" : "vec4f"}(staged_${name}[${position}])`;
  const eachSum = (code: (name: string, row: number, columnQuad: number) => string): string =>
    repeat(PER_THREAD, (row) => repeat(2, (quad) => code(`c${row}_${quad}`, row, quad)));
  const multiplyLine = (line: string | number): string =>
    `{
    ${repeat(2, (i) => `let a${i} = ${read("a", `${line} * ${quads} + y + ${i * half}`)};`)}
    ${repeat(2, (i) => `let b${i} = ${read("b", `${line} * ${quads} + x + ${i * half}`)};`)}
    ${eachSum((name, row, quad) => `${name} += times(a${row >> 2}[${row & 3}], b${quad});`)}
  }`;
  const multiplySlice = unrolled
    ? repeat(LINES, multiplyLine)
    : `for (var line = 0; line < ${LINES}; line++) ${multiplyLine("line")}`;

  return `
    const BYTES = vec4u(0, 8, 16, 24);
    var<workgroup> staged_a: array<${staged}, ${LINES * quads}>;
    var<workgroup> staged_b: array<${staged}, ${LINES * quads}>;
    ${FETCH}
    ${timesRow}
    fn stage_a(word: i32, quad: i32, words: vec4u) { ${stage("a")} }
    fn stage_b(word: i32, quad: i32, words: vec4u) { ${stage("b")} }
    fn store(index: vec4i, first_scale: i32, sums: ${sums}) {
      if (index.x >= p.size.x || index.y >= p.size.y) { return; }
      let row = vec4f(sums) * row_scales[row_scales_at(index)];
      for (var column = 0; column < 4; column++) {
        let at = out_at(index) + column;
        var value = row[column] * scales[first_scale + column];
        // Later dispatches along the inner axis add to the result of the earlier ones.
        if (p.start.z > 0) { value += out[at]; }
        out[at] = value;
      }
    }
    ${entryPoint(threads)} {
      let sides = vec2i(${side}, ${quads});
      let origin = unravel(group, vec4i((p.size.xy + sides - 1) / sides, 1, p.size.w)) * vec4i(sides, 0, 1);
      ${chooses ? FIND_MEMBER : ""}
      let y = thread >> ${Math.log2(half)};
      let x = thread & ${half - 1};
      ${eachSum((name) => `var ${name} = ${sums}();`)}
      for (var first = 0; first < p.size.z; first += ${wordsPerSlice}) {
        // Adjacent threads fetch adjacent words: along the terms in a, and along the columns in b.
        for (var n = thread; n < ${wordsPerSlice * quads}; n += ${threads}) {
          let in_a = vec2i(n & ${wordsPerSlice - 1}, n >> ${Math.log2(wordsPerSlice)});
          stage_a(in_a.x, in_a.y, fetch_a(origin + vec4i(4 * in_a.y, 0, first + in_a.x, 0)));
          let in_b = vec2i(n >> ${Math.log2(quads)}, n & ${quads - 1});
          let index = origin + vec4i(0, in_b.y, first + in_b.x, 0);
          stage_b(in_b.x, in_b.y, fetch_b(index, b_at(index)${toMember("b", chooses)}));
        }
        workgroupBarrier();
        ${multiplySlice}
        workgroupBarrier();
      }
      var all_sums = array(${eachSum((name) => `${name},`)});
      for (var n = 0; n < ${2 * PER_THREAD}; n++) {
        let row = 4 * (y + (n >> 3) * ${half}) + ((n >> 1) & 3);
        let index = origin + vec4i(row, x + (n & 1) * ${half}, 0, 0);
        store(index, scales_at(index)${toMember("scales", chooses)}, all_sums[n]);
      }
    }`;
});
