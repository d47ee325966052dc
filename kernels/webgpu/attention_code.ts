/**
 * Writes the WGSL of attention. The index space is (query, KV head, query head within the KV head, key).
 *
 * A workgroup takes some queries of one head, and goes through the keys in chunks. Its threads form rows of eight.
 * Row `y` owns one or two "quads" of four queries, which are the four lanes of its vectors. Thread `x` of the row owns
 * four keys of the chunk while scores are computed, and four channels while values are summed.
 *
 * Variables are numbered, as in `sums0_1`, instead of being array elements, because an array that a loop indexes may
 * not stay in registers.
 */
import type { AttentionTiling } from "./candidates.ts";
import { entryPoint, memoized, OUTER, repeat } from "./wgsl.ts";

/** A workgroup takes this many keys and channels at a time. It decides the order of sums, so no tiling changes it. */
export const CHUNK = 32;

/** The product is inlined up to five times. With all of its lines written out, it would take long to compile. */
const UNROLLED_LINES = 8;

/**
 * The chunks of channels in the shader for heads of this size. It is a power of two, so that few shaders are needed.
 */
export function channelChunksOf(size: number): number {
  return 2 ** Math.ceil(Math.log2(Math.ceil(size / CHUNK)));
}

/** The number of threads in a workgroup. */
export function attentionThreads({ queries, perThread }: AttentionTiling): number {
  return 8 * queries / perThread;
}

/** The bytes of workgroup memory that the shader needs. */
export function attentionBytes({ queries }: AttentionTiling): number {
  return 4 * (CHUNK * queries + CHUNK * CHUNK + 8 * queries);
}

/** The shader for values of this size, with or without an additive mask and sinks. */
export function attentionCode(tiling: AttentionTiling, valueSize: number, masked: boolean, hasSinks = false): string {
  return shader(tiling, channelChunksOf(valueSize), masked, hasSinks);
}

const shader = memoized((tiling: AttentionTiling, chunks: number, masked: boolean, hasSinks: boolean): string =>
  OUTER + productFunctions(tiling) + STATE_FUNCTIONS + softmaxFunctions(masked) + mainFunction(tiling, chunks, hasSinks)
);

/** Declares the workgroup memory, and the product of two matrices in it. It serves for both q kᵀ and weights · v. */
function productFunctions({ queries, perThread, unrolled }: AttentionTiling): string {
  const quads = queries / 4;
  const quadsPerThread = perThread / 4;
  const threadRows = queries / perThread;
  const multiplyLine = (line: string): string =>
    `{
    let factor = right[8 * ${line} + x];
    ${repeat(quadsPerThread, (n) => `sum${n} += outer(left[${quads} * ${line} + y + ${n * threadRows}], factor);`)}
  }`;
  const linesPerIteration = unrolled ? UNROLLED_LINES : 1;
  const multiplyChunk = `
    for (var line = 0; line < ${CHUNK}; line += ${linesPerIteration}) {
      ${repeat(linesPerIteration, (i) => multiplyLine(`(line + ${i})`))}
    }`;
  const storeBlock = repeat(4, (i) => `left[(4 * x + ${i}) * ${quads} + quad] = block[${i}];`);
  return `
    var<workgroup> left: array<vec4f, ${CHUNK * quads}>;
    var<workgroup> right: array<vec4f, ${8 * CHUNK}>;
    // One value from each of the eight threads that share a quad, for reductions among them.
    var<workgroup> partial: array<vec4f, ${8 * quads}>;

    // Waits until every thread has stored its part of both matrices, and returns this thread's blocks of leftᵀ · right.
    fn product(y: i32, x: i32) -> array<mat4x4f, ${quadsPerThread}> {
      workgroupBarrier();
      ${repeat(quadsPerThread, (n) => `var sum${n} = mat4x4f();`)}
      ${multiplyChunk}
      workgroupBarrier();
      return array(${repeat(quadsPerThread, (n) => `sum${n},`)});
    }
    fn store_left(quad: i32, x: i32, block: mat4x4f) { ${storeBlock} }`;
}

/** Loads and stores what a quad carries from one dispatch of keys to the next. `query` is the quad's first index. */
const STATE_FUNCTIONS = `
  // How many of the quad's four queries exist. It is 0 or negative past the end.
  fn query_count(query: vec4i) -> i32 { return min(4, p.size.x - query.x); }

  // Field 0 is the largest score and field 1 the total weight. The first dispatch gets the initial value.
  fn load_state(query: vec4i, field: i32, initial: f32) -> vec4f {
    var values = vec4f(initial);
    for (var i = 0; i < query_count(query) && p.start.w > 0; i++) {
      values[i] = state[state_at(query + vec4i(i, 0, 0, 0)) + field];
    }
    return values;
  }
  fn store_state(query: vec4i, peak: vec4f, total: vec4f) {
    for (var i = 0; i < query_count(query); i++) {
      let at = state_at(query + vec4i(i, 0, 0, 0));
      state[at] = peak[i];
      state[at + 1] = total[i];
    }
  }

  // The weighted sums of values in four channels from c on. They are stored divided by the total weight.
  fn load_sums(query: vec4i, c: i32) -> mat4x4f {
    var block = mat4x4f();
    for (var n = 0; n < 4 * query_count(query) && p.start.w > 0; n++) {
      let index = query + vec4i(n >> 2, 0, 0, 0);
      if (c + (n & 3) < p.channels) {
        block[n & 3][n >> 2] = state[state_at(index) + 1] * out[out_at(index) + c + (n & 3)];
      }
    }
    return block;
  }
  fn store_sums(query: vec4i, c: i32, sums: mat4x4f, total: vec4f) {
    var block = sums;
    for (var n = 0; n < 4 * query_count(query); n++) {
      let at = out_at(query + vec4i(n >> 2, 0, 0, 0)) + c + (n & 3);
      if (c + (n & 3) < p.channels) { out[at] = block[n & 3][n >> 2] / max(total[n >> 2], 1e-30); }
    }
  }`;

function softmaxFunctions(masked: boolean): string {
  const addMask = `
    scores += transpose(mask_block(mask_at(query) + key, p.mask_strides.x, query_count(query), p.size.w - key));`;
  const hideKeys = repeat(4, (j) => `
    scores[${j}] = select(vec4f(LOWEST), scores[${j}],
      (distances >= vec4i(${j})) & (distances - ${j} < vec4i(p.window)) & vec4(key + ${j} < p.size.w));`);
  return `
    // The scores of a quad for the four keys from \`key\` on. A key that a query must not see gets LOWEST.
    fn masked_scores(products: mat4x4f, query: vec4i, key: i32) -> mat4x4f {
      var scores = products * p.scale;
      ${masked ? addMask : ""}
      let distances = p.start.x + query.x + p.past_keys - p.start.w - key + LANES;
      ${hideKeys}
      return scores;
    }
    fn weights_of(scores: vec4f, peak: vec4f) -> vec4f {
      return select(vec4f(), exp(scores - peak), scores > vec4f(LOWEST));
    }
    fn scaled(m: mat4x4f, by: vec4f) -> mat4x4f { return mat4x4f(m[0] * by, m[1] * by, m[2] * by, m[3] * by); }`;
}

function mainFunction(tiling: AttentionTiling, chunks: number, hasSinks: boolean): string {
  const { queries, perThread } = tiling;
  const threadRows = queries / perThread;
  const eachQuad = (code: (n: number) => string): string => repeat(perThread / 4, code);
  const eachSum = (code: (n: number, chunk: number) => string): string =>
    eachQuad((n) => repeat(chunks, (chunk) => code(n, chunk)));

  // A sink is a score that comes before all keys. It adds a weight of 1 to the total, and nothing to the sums.
  const firstPeak = hasSinks ? "sinks[sinks_at(origin)]" : "LOWEST";
  const firstTotal = hasSinks ? 1 : 0;
  const loadState = eachQuad((n) => `
    let quad${n} = y + ${n * threadRows};
    let query${n} = origin + vec4i(4 * quad${n}, 0, 0, 0);
    var peak${n} = load_state(query${n}, 0, ${firstPeak});
    // Each of the row's eight threads carries a part of the total.
    var total${n} = load_state(query${n}, 1, ${firstTotal}) / 8;`);
  const loadSums = eachSum((n, chunk) => `var sums${n}_${chunk} = load_sums(query${n}, ${chunk * CHUNK} + 4 * x);`);

  const stageQueries = eachQuad((n) => `
    let qs${n} = q_block(q_at(query${n}) + c, p.q_strides.x, query_count(query${n}), p.key_channels - c);
    store_left(quad${n}, x, transpose(qs${n}));`);
  const computeScores = `
    ${eachQuad((n) => `var scores${n} = mat4x4f();`)}
    for (var chunk = 0; chunk * ${CHUNK} < p.key_channels; chunk++) {
      let c = chunk * ${CHUNK} + 4 * x;
      ${stageQueries}
      if (y < 8) {
        let ks = transpose(k_block(k_at(key_index) + c, p.k_strides.w, p.size.w - key_index.w, p.key_channels - c));
        ${repeat(4, (i) => `right[(4 * x + ${i}) * 8 + y] = ks[${i}];`)}
      }
      let blocks = product(y, x);
      ${eachQuad((n) => `scores${n} += blocks[${n}];`)}
    }`;

  const findPeaks = eachQuad((n) => `
    scores${n} = masked_scores(scores${n}, query${n}, key + 4 * x);
    var own_peak${n} = max(max(scores${n}[0], scores${n}[1]), max(scores${n}[2], scores${n}[3]));
    let previous_peak${n} = peak${n};`);
  // A maximum does not depend on the order, so both ways give the same bytes.
  const sharePeaksByShuffles = eachQuad((n) => `
    ${repeat(3, (bit) => `own_peak${n} = max(own_peak${n}, subgroupShuffleXor(own_peak${n}, ${1 << bit}u));`)}
    peak${n} = max(peak${n}, own_peak${n});`);
  const sharePeaksInMemory = `
    ${eachQuad((n) => `partial[8 * quad${n} + x] = own_peak${n};`)}
    workgroupBarrier();
    ${eachQuad((n) => repeat(8, (i) => `peak${n} = max(peak${n}, partial[8 * quad${n} + ${i}]);`))}`;
  const exponentiate = (n: number): string =>
    repeat(4, (j) => `
      scores${n}[${j}] = weights_of(scores${n}[${j}], peak${n});
      total${n} += scores${n}[${j}];`);
  const updateSoftmax = eachQuad((n) => `
    let rescale${n} = exp(previous_peak${n} - peak${n});
    total${n} *= rescale${n};
    ${exponentiate(n)}
    store_left(quad${n}, x, scores${n});`);

  const addValues = repeat(chunks, (chunk) => `
    if (${chunk * CHUNK} < p.channels) {
      let c = ${chunk * CHUNK} + 4 * x;
      if (y < 8) {
        let vs = v_block(v_at(key_index) + c, p.v_strides.w, p.size.w - key_index.w, p.channels - c);
        ${repeat(4, (i) => `right[(4 * y + ${i}) * 8 + x] = vs[${i}];`)}
      }
      let blocks = product(y, x);
      ${eachQuad((n) => `sums${n}_${chunk} = scaled(sums${n}_${chunk}, rescale${n}) + blocks[${n}];`)}
    }`);

  const storeState = eachQuad((n) => `
    total${n} = vec4f();
    for (var i = 0; i < 8; i++) { total${n} += partial[8 * quad${n} + i]; }
    if (x == 0) { store_state(query${n}, peak${n}, total${n}); }`);

  return `
    ${entryPoint(attentionThreads(tiling))} {
      let y = thread >> 3;
      let x = thread & 7;
      let workgroups = vec4i((p.size.x + ${queries - 1}) / ${queries}, p.size.yz, 1);
      let origin = unravel(group, workgroups) * vec4i(${queries}, 1, 1, 0);
      // The position of the workgroup's first query among the keys of this dispatch.
      let position = p.start.x + origin.x + p.past_keys - p.start.w;
      ${loadState}
      ${loadSums}

      // Chunks of keys start at multiples of their length, so that no sum depends on how the queries are grouped.
      let end = min(p.size.w, position + ${queries});
      for (var key = max(0, position - p.window + 1) & ${-CHUNK}; key < end; key += ${CHUNK}) {
        // The first eight rows of threads load four keys each, from this index on.
        let key_index = origin + vec4i(0, 0, 0, key + 4 * y);
        ${computeScores}
        ${findPeaks}
        ${tiling.subgroups ? sharePeaksByShuffles : sharePeaksInMemory}
        ${updateSoftmax}
        ${addValues}
      }

      ${eachQuad((n) => `partial[8 * quad${n} + x] = total${n};`)}
      workgroupBarrier();
      storageBarrier();
      ${storeState}
      ${eachSum((n, chunk) => `store_sums(query${n}, ${chunk * CHUNK} + 4 * x, sums${n}_${chunk}, total${n});`)}
    }`;
}
