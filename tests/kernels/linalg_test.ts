import assert from "node:assert/strict";
import * as linalg from "../../kernels/linalg/mod.ts";
import {
  assertNear,
  assertOrthonormal,
  determinant,
  diagonal,
  entry,
  flip,
  gaussian,
  illConditioned,
  plus,
  product,
  tabulate,
} from "../support/matrices.ts";

const AWKWARD = [
  gaussian(1, 1),
  gaussian(37, 11),
  gaussian(6, 19),
  gaussian(21, 21),
  illConditioned(50, 14, 1e14),
  product(gaussian(30, 2), gaussian(2, 13)),
  tabulate(40, 33, () => 1),
  linalg.zeros(7, 4),
  linalg.identity(5),
];

Deno.test("products match plain loops, in Wasm and in ONNX Runtime", async () => {
  for (const [m, n, k] of [[1, 1, 1], [3, 2, 0], [0, 4, 2], [5, 7, 3], [9, 6, 301], [101, 103, 105]]) {
    const a = gaussian(m, k);
    const b = gaussian(k, n, 1);
    const expected = product(a, b);
    for (const transposeA of [false, true]) {
      for (const transposeB of [false, true]) {
        const factors = [transposeA ? flip(a) : a, transposeB ? flip(b) : b] as const;
        assertNear(await linalg.multiply(...factors, { transposeA, transposeB }), expected);
      }
    }
    assert.deepEqual(linalg.transpose(a), flip(a));
  }
  await assert.rejects(linalg.multiply(gaussian(2, 3), gaussian(2, 3)), /Cannot multiply \[2,3\] by \[2,3\]/);
});

Deno.test("QR has orthonormal columns and a triangle at any shape and rank", () => {
  for (const a of AWKWARD) {
    const { q, r } = linalg.qr(a);
    assertOrthonormal(q);
    assertNear(product(q, r), a);
    assertNear(
      r,
      tabulate(q.shape[1], a.shape[1], (i, j) => (i < j ? entry(r, i, j) : i > j ? 0 : Math.abs(entry(r, i, j)))),
      0,
    );
  }
});

Deno.test("the determinant's sign matches Gaussian elimination", () => {
  for (let n = 1; n <= 20; n++) {
    assert.equal(linalg.determinantSign(gaussian(n, n)), Math.sign(determinant(gaussian(n, n))));
    assert.equal(linalg.determinantSign(linalg.identity(n)), 1);
  }
});

Deno.test("the SVD has orthonormal vectors and falling values at any shape and rank", async () => {
  for (const a of AWKWARD) {
    const { left, values, right } = await linalg.svd(a);
    assertOrthonormal(left);
    assertOrthonormal(right);
    assertNear(product(left, diagonal(values), flip(right)), a);
    assert.deepEqual(values, values.map(Math.abs).sort().reverse());
  }
});

Deno.test("the polar factor of Q P is Q when P is positive definite", async () => {
  const q = linalg.qr(gaussian(30, 8)).q;
  const root = gaussian(12, 8);
  assertNear(await linalg.polar(product(q, flip(root), root)), q);
});

Deno.test("Procrustes follows changing targets, however ill-conditioned", async () => {
  const width = 90;
  const rank = 20;
  for (const condition of [10, 3e5, 1e12]) {
    const coordinates = flip(illConditioned(rank + 3, rank, condition));
    const solver = new linalg.Procrustes(coordinates, width);
    const near = product(gaussian(width, rank), coordinates);
    const targets = [0, 1e-9, 1e-6, 2e-6, 1e-3, 1, 1.01].map((step) => plus(near, gaussian(width, rank + 3), step));
    for (const target of [...targets, linalg.zeros(width, rank + 3), tabulate(width, rank + 3, () => 1), near]) {
      const { coefficients, rows } = await solver.solve(flip(target));
      const frame = flip(product(coefficients, rows));
      const m = product(target, flip(coordinates));
      assertOrthonormal(frame, 1e-10);
      // V is a polar factor of M exactly if VᵀM is the root of MᵀM.
      const { values, right } = await linalg.svd(m);
      assertNear(product(flip(frame), m), product(right, diagonal(values), flip(right)), 1e-11);
    }
  }
});

Deno.test("eigenvectors rebuild a symmetric matrix, also with repeated, zero and negative values", () => {
  const indefinite = plus(gaussian(65, 65), flip(gaussian(65, 65)));
  for (const a of [indefinite, ...AWKWARD.map((root) => product(root, flip(root)))]) {
    const { values, vectors } = linalg.symmetricEigen(a);
    assertOrthonormal(vectors);
    assertNear(product(vectors, diagonal(values), flip(vectors)), a);
    assert.deepEqual(values, values.toSorted().reverse());
  }
  assert.throws(() => linalg.symmetricEigen(tabulate(3, 3, () => NaN)), /NaN/);
});

Deno.test("Cholesky gives the factor and its inverse, or nothing", () => {
  for (const n of [1, 2, 15, 16, 17, 67, 128]) {
    const noise = gaussian(n, n);
    const lower = tabulate(n, n, (i, j) => (i === j ? 1 + i / n : i > j ? entry(noise, i, j) / n : 0));
    const a = product(lower, flip(lower));
    const factors = linalg.choleskyWithInverse(a)!;
    assertNear(factors.lower, lower);
    assertNear(product(lower, factors.inverse), linalg.identity(n));
    for (const last of [0, -1, NaN, Infinity]) {
      assert.equal(linalg.choleskyWithInverse({ ...a, data: a.data.with(-1, last) }), undefined);
    }
  }
});
