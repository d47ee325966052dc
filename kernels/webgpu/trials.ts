/** The workloads on which the tuner checks and times each candidate tiling. */
import { Random } from "../../base/random.ts";
import { attention, TUNED_HEAD_SIZE } from "./attention.ts";
import { attentionBytes, attentionCode, attentionThreads } from "./attention_code.ts";
import {
  ATTENTION_TILINGS,
  type AttentionTiling,
  INTEGER_TILINGS,
  type IntegerTiling,
  PRODUCT_TILINGS,
  type ProductTiling,
} from "./candidates.ts";
import { map } from "./elementwise.ts";
import { type Expression, FORMULAS, OWN_VALUES, type OwnValue } from "./expression.ts";
import { gemm, gemmCode, type Matrices, matricesOf } from "./gemm.ts";
import { integerProduct, integerProductBytes, integerProductCode, ROW_TRAILER_BYTES } from "./integer_product.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { probe } from "./probe.ts";
import { productBytes, productThreads } from "./product.ts";
import { productPair } from "./product_pair.ts";
import { packActivations } from "./vectors.ts";

/** One tunable kernel: its candidate tilings, and how to try one. */
export interface Trial<Tiling> {
  /** The kernel's name in messages. */
  readonly kernel: string;
  /** The first candidate is the default tiling. */
  readonly candidates: readonly Tiling[];
  /** The name under which a tiling is reported and cached. */
  name(tiling: Tiling): string;
  /** The code of the main shader, which is the one that is timed. */
  code(tiling: Tiling): string;
  workgroupBytes(tiling: Tiling): number;
  /** The optional feature of WebGPU that a tiling needs, if any. */
  feature?(tiling: Tiling): string | undefined;
  /** Records the main shader on shapes that do not fill whole tiles, and returns the results to compare. */
  checkMain(gpu: Launcher, tiling: Tiling): Storage[];
  /** Does the same for the other shaders that use the tiling. A driver may miscompile any one of them. */
  checkVariants(gpu: Launcher, tiling: Tiling): Storage[];
  /** Records 2 · size³ floating-point operations on `x`, where `x` and `out` are `[size, size]`. */
  benchmark(gpu: Launcher, tiling: Tiling, out: Storage, x: Storage, size: number): void;
}

/** The m, n and k of the products that are compared. None is a multiple of a tile's side, or even of 4. */
export const RAGGED_SIZES = [141, 135, 75];
/** Sizes whose inner tiles take the path for aligned tiles, and whose edges take the other. */
export const ALIGNED_SIZES = [140, 136, 76];

/** The epilogue of the pairs of products that are compared. */
export const DIFFERENCE: Expression<OwnValue> = {
  inputs: OWN_VALUES,
  formulas: [{ code: FORMULAS.sub, operands: [0, 1] }],
};

/** The quantizer of the integer products that are compared. It has the most bits that the kernel takes. */
const QUANTIZER = { bits: 7, clip: 1 };

export const PRODUCT_TRIAL: Trial<ProductTiling> = {
  kernel: "matrix product",
  candidates: PRODUCT_TILINGS,
  name(tiling) {
    const suffix = namesOf({ prefetch: tiling.prefetch, unrolled: tiling.unrolled });
    return `${tiling.rows}×${tiling.columns}×${tiling.depth}, ${productThreads(tiling)} threads${suffix}`;
  },
  code: (tiling) => gemmCode(tiling, false),
  workgroupBytes: productBytes,
  checkMain(gpu, tiling) {
    return [RAGGED_SIZES, ALIGNED_SIZES].flatMap(([m, n, k]) =>
      [false, true].map((transposed) => {
        const out = gpu.floats(m * n);
        const a = matricesOf(noise(gpu, m * k), transposed ? [k, m] : [m, k], transposed);
        const b = matricesOf(noise(gpu, k * n), transposed ? [n, k] : [k, n], transposed);
        gemm(gpu, { sizes: [1, m, n, k], out: matricesOf(out, [m, n]), a, b }, tiling);
        return out;
      })
    );
  },
  checkVariants(gpu, tiling) {
    const [m, n, k] = ALIGNED_SIZES;
    const left = noise(gpu, m * k);
    const right = noise(gpu, k * n);

    // The product with int8 codes and scales.
    const out = gpu.floats(m * n);
    const a = matricesOf(left, [m, k]);
    const b: Matrices = { ...matricesOf(right, [k, n]), layout: "i8 blocks" };
    gemm(gpu, { sizes: [1, m, n, k], out: matricesOf(out, [m, n]), a, b, scales: noise(gpu, n) }, tiling);

    // The difference of a pair of products.
    const difference = gpu.floats(m * n);
    productPair(gpu, { out: difference, a: left, b: right, twin: left }, [m, n, k], DIFFERENCE, tiling);

    // The probe without bounds, and with bounds so loose that nothing is skipped.
    const inputs = { rows: right, directions: left, records: noise(gpu, m) };
    const looseBound = gpu.memory.upload(new Uint8Array(new Float32Array(m).fill(k).buffer));
    const probeResults = [undefined, { lengths: looseBound, reaches: looseBound }].flatMap((bounds) => {
      const scores = gpu.floats(m);
      const winners = gpu.floats(m);
      probe(gpu, { ...inputs, scores, winners, bounds }, [m, n, k], tiling);
      return [scores, winners];
    });
    return [...probeResults, difference, out];
  },
  benchmark(gpu, tiling, out, x, size) {
    const shape = [size, size];
    const factors = { a: matricesOf(x, shape), b: matricesOf(x, shape, true) };
    gemm(gpu, { sizes: [1, size, size, size], out: matricesOf(out, shape), ...factors }, tiling);
  },
};

export const ATTENTION_TRIAL: Trial<AttentionTiling> = {
  kernel: "attention",
  candidates: ATTENTION_TILINGS,
  name(tiling) {
    const suffix = namesOf({ unrolled: tiling.unrolled, subgroups: tiling.subgroups });
    return `${tiling.queries} queries, ${attentionThreads(tiling)} threads${suffix}`;
  },
  feature: ({ subgroups }) => (subgroups ? "subgroups" : undefined),
  code: (tiling) => attentionCode(tiling, TUNED_HEAD_SIZE, false),
  workgroupBytes: attentionBytes,
  checkMain: (gpu, tiling) => [raggedAttention(gpu, tiling, { size: TUNED_HEAD_SIZE - 6, masked: false })],
  checkVariants: (gpu, tiling) => [
    raggedAttention(gpu, tiling, { size: 58, masked: false }),
    raggedAttention(gpu, tiling, { size: 26, masked: true }),
  ],
  benchmark(gpu, tiling, out, x, size) {
    const shape = [size, size / TUNED_HEAD_SIZE, TUNED_HEAD_SIZE];
    attention(gpu, out, [x, x, x], { q: shape, v: shape, scale: 0.01, window: null }, tiling);
  },
};

export const INTEGER_TRIAL: Trial<IntegerTiling> = {
  kernel: "integer product",
  candidates: INTEGER_TILINGS,
  name: ({ side, variant, unrolled }) => `${side}×${side}, ${variant}${namesOf({ unrolled })}`,
  code: integerProductCode,
  workgroupBytes: integerProductBytes,
  feature: ({ variant }) => (variant === "f16" ? "shader-f16" : undefined),
  checkMain(gpu, tiling) {
    const [m, n, k] = ALIGNED_SIZES;
    const activations = gpu.memory.allocate(m * (k + ROW_TRAILER_BYTES));
    packActivations(gpu, activations, noise(gpu, m * k), [m, k], QUANTIZER);
    const random = new Random(0, "tuning codes");
    const codes = gpu.memory.upload(new Uint8Array(k * n).map(() => random.below(129) - 64));
    const out = gpu.floats(m * n);
    integerProduct(gpu, { out, activations, codes, scales: noise(gpu, n) }, [m, n, k], QUANTIZER.bits, tiling);
    return [out];
  },
  checkVariants: () => [],
  benchmark(gpu, tiling, out, x, size) {
    // Any bytes will do as codes, and the array has four times as many as each factor needs.
    integerProduct(gpu, { out, activations: x, codes: x, scales: x }, [size, size, size], QUANTIZER.bits, tiling);
  },
};

/** Lists the names of the switches that are on, each after a comma. */
function namesOf(switches: Record<string, boolean>): string {
  return Object.keys(switches).filter((name) => switches[name]).map((name) => `, ${name}`).join("");
}

/**
 * Makes a random matrix on the device, as the outer product of two vectors. Zeros would not do: they draw less
 * power, and so run faster than real data.
 */
export function randomMatrix(gpu: Launcher, rows: number, columns: number): Storage {
  const out = gpu.floats(rows * columns);
  const column = { storage: noise(gpu, rows), strides: [1, 0] };
  const row = { storage: noise(gpu, columns), strides: [0, 1] };
  const product = { inputs: [column, row], formulas: [{ code: FORMULAS.mul, operands: [0, 1] }] };
  map(gpu, product, [rows, columns], { storage: out, strides: [columns, 1] });
  return out;
}

/** Records attention with one head of this size, on numbers of queries and keys that do not fill whole tiles. */
function raggedAttention(
  gpu: Launcher,
  tiling: AttentionTiling,
  { size, masked }: { size: number; masked: boolean },
): Storage {
  const queries = 141;
  const keys = 150;
  const q = noise(gpu, queries * size);
  const kv = noise(gpu, keys * size);
  const out = gpu.floats(queries * size);
  const operands = [q, kv, kv];
  if (masked) operands.push(noise(gpu, queries * keys));
  attention(gpu, out, operands, { q: [queries, 1, size], v: [keys, 1, size], scale: 0.1, window: 100 }, tiling);
  return out;
}

/** Uploads `count` standard normal numbers, which are the same for the same count. */
export function noise(gpu: Launcher, count: number): Storage {
  const numbers = new Random(0, `tuning ${count}`).normals(count);
  return gpu.memory.upload(new Uint8Array(numbers.buffer));
}
