import assert from "node:assert/strict";
import { type Matrix, rowsOf } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { columnsOf, identity, joinColumns, polar, qr } from "../../../kernels/linalg/mod.ts";
import { applyRotation, denseRotation, randomHadamard } from "../../../models/rotations/rotation.ts";
import { complete } from "../../../models/rotations/completion.ts";
import {
  assertNear,
  assertOrthonormal,
  determinant,
  diagonal,
  flip,
  gaussian,
  norm,
  plus,
  product,
} from "../../support/matrices.ts";

/** Completes V = `move`(R0 Q_U) and checks that the result is a rotation. */
async function completed(d: number, r: number, move: (start: Matrix) => Matrix, seed = 0) {
  const initial = randomHadamard(d, new Random(seed));
  const basis = qr(gaussian(d, r, seed)).q;
  const r0 = await denseRotation(initial);
  const frame = move(product(r0, basis));
  const factored = await complete(initial, basis, frame);
  const rotation = await denseRotation(factored);
  assertOrthonormal(rotation);
  assertNear(determinant(rotation), 1);
  assert(factored.basis!.shape[1] <= 2 * r);
  return { basis, r0, frame, factored, rotation };
}

const negateFirst = (a: Matrix) => product(a, diagonal(new Float64Array(a.shape[1]).fill(1).with(0, -1)));

Deno.test("R maps Q_U to V, and no other rotation that does so is nearer to R0", async () => {
  for (const [d, r] of [[2, 1], [12, 1], [24, 5], [10, 5], [13, 9], [8, 7]]) {
    for (let seed = 0; seed < 6; seed++) {
      const move = seed === 0 ? negateFirst : () => qr(gaussian(d, r, 100 + seed)).q;
      const { basis, r0, frame, rotation } = await completed(d, r, move, seed);
      assertNear(product(rotation, basis), frame);
      // Every rival is R times a rotation of Q_U's complement. Try near ones and far ones.
      const rest = columnsOf(qr(joinColumns(basis, identity(d))).q, r, d);
      for (let trial = 0; trial < 12; trial++) {
        const step = (-1) ** trial * 10 ** ((trial >> 1) - 4);
        const orthogonal = await polar(plus(identity(d - r), gaussian(d - r, d - r, trial >> 1), step));
        const proper = determinant(orthogonal) > 0 ? orthogonal : negateFirst(orthogonal);
        const rival = product(rotation, plus(product(basis, flip(basis)), product(rest, proper, flip(rest))));
        assert(norm(plus(rotation, r0, -1)) <= norm(plus(rival, r0, -1)) + 1e-12);
      }
    }
  }
});

Deno.test("R stays at R0 as V approaches R0 Q_U", async () => {
  for (const step of [0, 1e-15, 1e-12, 1e-8, 1e-4]) {
    const noise = gaussian(40, 6, 9);
    const { basis, r0, frame, rotation } = await completed(40, 6, (start) => qr(plus(start, noise, step)).q);
    assertNear(product(rotation, basis), frame);
    assert(norm(plus(rotation, r0, -1)) <= 2 * step * norm(noise) + 1e-13);
  }
});

Deno.test("at full rank R Q_U is V, with two rows exchanged if V asks for a reflection", async () => {
  for (const d of [2, 7, 12]) {
    const orthogonal = qr(gaussian(d, d, 5)).q;
    for (const change of [orthogonal, negateFirst(orthogonal)]) {
      const { basis, frame, rotation } = await completed(d, d, (start) => product(change, start));
      const permutation = product(rotation, basis, flip(frame));
      assertNear(permutation, { ...permutation, data: permutation.data.map((x) => +(x > 0.5)) });
      assertNear(norm(plus(permutation, identity(d), -1)), determinant(change) > 0 ? 0 : 2);
    }
  }
});

Deno.test("the factored form rotates many rows as the dense matrix does", async () => {
  const { factored, rotation } = await completed(24, 5, () => qr(gaussian(24, 5, 3)).q);
  const rows = gaussian(45_000, 24);
  const turned = await applyRotation(factored, rows);
  for (const [start, end] of [[0, 100], [43_000, 45_000]]) {
    assertNear(rowsOf(turned, start, end), product(rowsOf(rows, start, end), flip(rotation)));
  }
});
