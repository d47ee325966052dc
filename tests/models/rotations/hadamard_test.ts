import assert from "node:assert/strict";
import * as fc from "fast-check";
import { Random } from "../../../base/random.ts";
import { identity, multiply, transpose } from "../../../kernels/linalg/mod.ts";
import { applyHadamard, hadamardCore } from "../../../models/rotations/hadamard.ts";
import { denseRotation, randomHadamard } from "../../../models/rotations/rotation.ts";
import {
  assertNear,
  assertOrthonormal,
  determinant,
  entry,
  flip,
  gaussian,
  norm,
  tabulate,
} from "../../support/matrices.ts";

/** Checks the core of a width, and that the fast transform keeps lengths and is undone by the transposed core. */
async function checkWidth(width: number) {
  const { core, exact } = hadamardCore(width);
  const order = core?.shape[0] ?? 1;
  if (core) {
    assertNear(await multiply(core, core, { transposeB: true }), identity(order));
    assert.equal(core.data.every((x) => Math.abs(Math.abs(x) * Math.sqrt(order) - 1) < 1e-14), exact);
  }
  fc.assert(
    fc.property(fc.nat(), fc.integer({ min: 1, max: 3 }), (seed, count) => {
      const rows = gaussian(count, width, seed);
      const transformed = applyHadamard(rows, core);
      assertNear(norm(transformed), norm(rows));
      assertNear(applyHadamard(transformed, core, { inverse: true }), rows);
      assertNear(applyHadamard(transformed, core && transpose(core)), rows);
    }),
    { seed: width, numRuns: 2 },
  );
  return { order, exact };
}

Deno.test("case: every width up to 512 has an orthogonal transform whose inverse is its transpose", async () => {
  const inexact = [];
  for (let width = 1; width <= 512; width++) {
    if (!(await checkWidth(width)).exact && width % 4 === 0) inexact.push(width);
  }
  // The multiples of 4 that no Paley matrix times Sylvester's reaches.
  assert.deepEqual(inexact.filter((width) => width <= 200), [92, 116, 156, 172, 184, 188]);
});

Deno.test("case: real widths that are no power of two get the smallest Paley core", async () => {
  const orders = {
    80: 20,
    96: 12,
    576: 36,
    896: 28,
    4864: 76,
    8960: 140,
    11008: 344,
    13824: 108,
    14336: 28,
    18944: 148,
    29568: 924,
    53248: 52,
  };
  for (const [width, order] of Object.entries(orders)) {
    assert.deepEqual(await checkWidth(+width), { order, exact: true });
  }
});

Deno.test("case: a width with no Hadamard matrix gets a small random core and says so", async () => {
  assert.deepEqual(await checkWidth(13696), { order: 107, exact: false });
  assert.deepEqual(await checkWidth(130), { order: 65, exact: false });
});

Deno.test("the fast transform is core ⊗ Sylvester / √p", () => {
  const sylvester = (i: number, j: number) => (-1) ** (i & j).toString(2).replaceAll("0", "").length;
  for (const width of [1, 2, 7, 10, 12, 64, 96, 224]) {
    const { core } = hadamardCore(width);
    const p = width / (core?.shape[0] ?? 1);
    const expected = tabulate(
      width,
      width,
      (i, j) => (core ? entry(core, Math.floor(i / p), Math.floor(j / p)) : 1) * sylvester(i % p, j % p) / Math.sqrt(p),
    );
    assertNear(flip(applyHadamard(identity(width), core)), expected);
  }
});

Deno.test("a random Hadamard transform is a rotation at every width", async () => {
  for (let width = 1; width <= 60; width++) {
    const rotation = await denseRotation(randomHadamard(width, new Random(width)));
    assertOrthonormal(rotation);
    assertNear(determinant(rotation), 1);
  }
});
