import assert from "node:assert/strict";
import { range, spans, toF32 } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { HAS_AVX2, PREFERS_AVX2 } from "../../kernels/cpu/avx2/processor.ts";
import { avx2Product, type ProductShape } from "../../kernels/cpu/avx2_product.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { OnnxBuilder } from "../../kernels/cpu/onnx_builder.ts";
import { Session } from "../../kernels/cpu/session.ts";
import { claimThreads } from "../../kernels/cpu/threads.ts";
import { gaussian } from "../support/matrices.ts";

/** Compares the kernel with plain loops, bit for bit. `codeOfA` and `codeOfB` give the codes, by their flat index. */
function checkProduct(
  shape: ProductShape,
  topCode: number,
  codeOfA: (index: number) => number,
  codeOfB: (index: number) => number,
): void {
  const [m, k, n] = shape;
  const a = Uint8Array.from(range(m * k), codeOfA);
  const b = Int8Array.from(range(k * n), codeOfB);
  const zeros = Int32Array.from(range(m), (i) => 7 * i % topCode);
  const rowScales = Float32Array.from(range(m), (i) => 1 / (3 + i));
  const columnScales = Float32Array.from(range(n), (j) => 0.3 - j);
  const expected = Float32Array.from(range(m * n), (index) => {
    const [i, j] = [Math.floor(index / n), index % n];
    let sum = 0;
    for (let l = 0; l < k; l++) sum += (a[i * k + l] - zeros[i]) * b[l * n + j];
    return Math.fround(Math.fround(sum) * columnScales[j]) * rowScales[i];
  });

  const onnx = new OnnxBuilder();
  const vector = (data: Int32Array | Float32Array): string => onnx.constant({ data, shape: [data.length] });
  const operands = {
    a: onnx.input("a", "u8"),
    b: onnx.input("b", "i8"),
    zeros: vector(zeros),
    rowScales: vector(rowScales),
    columnScales: vector(columnScales),
  };
  onnx.output("out", avx2Product(onnx, operands, shape, topCode), "f32");
  using session = new Session(onnx);
  // The NaN after the result shows any write beyond its end.
  const memory = new Float32Array((m + 6) * n).fill(NaN);
  const out = { data: memory.subarray(0, m * n), shape: [m, n] };
  session.run({ a: { data: a, shape: [m, k] }, b: { data: b, shape: [k, n] } }, { out });
  assert.equal(expected.findIndex((value, index) => value !== out.data[index]), -1, `${shape}`);
  assert.ok(memory.subarray(m * n).every(Number.isNaN));
}

Deno.test("the AVX2 product is exact for any shape and number of threads", { ignore: !HAS_AVX2 }, () => {
  const random = new Random(0, "codes");
  const below = (end: number): number => Math.floor(random.uniform() * end);
  // About half of the runs of these codes are summed in 16 bits.
  const codeOfB = (): number => below(45) + below(45) + below(41) - 64;
  for (const threads of [1, 2, 7]) {
    using _ = claimThreads(threads);
    const shapes: ProductShape[] = [[1, 32, 16], [13, 2080, 48], [7, 1024, 272], [103, 64, 80], [6, 96, 592]];
    for (const shape of shapes) checkProduct(shape, 127, () => below(128), codeOfB);
  }
});

Deno.test("the AVX2 product is exact on both sides of where 16 bits overflow", { ignore: !HAS_AVX2 }, () => {
  for (const [topCode, largest] of [[15, 64], [127, 64], [180, 90], [254, 64]]) {
    // Each panel has one code throughout, apart from a first row that moves its sums in small steps.
    const n = 16 * (2 * largest + 1);
    const codeOfPanel = (index: number): number => Math.floor(index % n / 16) - largest;
    for (const extra of [0, 2, 3, 6, 7]) {
      const codeOfB = (index: number): number => {
        const code = codeOfPanel(index);
        return index < n ? Math.sign(code) * Math.min(Math.abs(code) + extra, largest) : code;
      };
      checkProduct([1, 32, n], topCode, () => topCode, codeOfB);
    }
    // Codes of opposite signs cancel in their own sum, but not if `a` is zero at all of one sign.
    const alternating = (index: number): number => codeOfPanel(index) * (-1) ** Math.floor(index / n);
    checkProduct([1, 32, n], topCode, (index) => index % 2 * topCode, alternating);
  }
});

Deno.test("a Hessian's int8 sums have the same bits from the AVX2 product as from ONNX Runtime's", {
  ignore: !PREFERS_AVX2,
}, async () => {
  await using backend = createCpuBackend();
  const width = 96;
  using x = backend.upload(toF32(gaussian(128, width, 1)));
  const methods = [
    async (tiles) => (await backend.addInt8Product(tiles, x, x, 2))[Symbol.dispose](),
    (tiles) => backend.addChannelwiseInt8Product(tiles, x, x),
  ];
  for (const add of methods) {
    // Tiles with few rows are left to ONNX Runtime.
    const [ours, theirs] = await Array.fromAsync([width, 16], async (height) => {
      using sum = backend.zeros([width, width]);
      await add(spans(width, height).map(([top, end]) => ({ top, left: 0, sum: backend.rows(sum, top, end) })));
      return (await backend.download(sum)).data;
    });
    assert.ok(ours.every((value) => value !== 0));
    assert.deepEqual(ours, theirs);
  }
});
