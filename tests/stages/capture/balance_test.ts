import assert from "node:assert/strict";
import { toF64 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { addScaled, identity, multiplySync, scaleColumns, transpose } from "../../../kernels/linalg/mod.ts";
import { denseBalance, diagonalBalance } from "../../../stages/capture/balance/closed_forms.ts";
import { lowRankBalance } from "../../../stages/capture/balance/low_rank.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";

const SIZE = 24;
const trace = ({ data, shape: [n] }) => data.reduce((sum, value, i) => sum + (i % (n + 1) === 0 ? value : 0), 0);
const sandwich = (t, a) => multiplySync(multiplySync(t, a), t, { transposeB: true });
const cost = ({ forward, dual }, moment, gram) => trace(sandwich(forward, moment)) * trace(sandwich(dual, gram));
const diagonalMatrix = (values) => scaleColumns(identity(values.length), Float64Array.from(values));
const diagonalOf = ({ data, shape: [n] }) => data.filter((_, i) => i % (n + 1) === 0);
const fromDiagonal = (t) => ({ forward: diagonalMatrix(t), dual: diagonalMatrix(t.map((value) => 1 / value)) });

/** Rows with uneven channels and two strong directions that lie along no axis. */
function lopsided(label) {
  const strong = multiplySync(toF64(gaussian(`${label} a`, 200, 2)), toF64(gaussian(`${label} b`, 2, SIZE)));
  const scales = Float64Array.from(gaussian(`${label} c`, SIZE).data, (value) => Math.exp(value / 2));
  const rows = scaleColumns(addScaled(toF64(gaussian(label, 200, SIZE)), strong, 2), scales);
  return { rows, gram: multiplySync(rows, rows, { transposeA: true }) };
}

const moment = lopsided("inputs").gram;
const { rows: weight, gram } = lopsided("weight");

Deno.test("the dense balance makes both sides equal, and its dual undoes it", () => {
  const { forward, dual } = denseBalance(moment, gram);
  assertNear(sandwich(forward, moment).data, sandwich(dual, gram).data, 1e-9);
  assertNear(multiplySync(dual, forward, { transposeA: true }).data, identity(SIZE).data, 1e-9);
});

Deno.test("no nearby diagonal costs less than the diagonal balance", () => {
  const best = diagonalBalance(diagonalOf(moment), diagonalOf(gram));
  const random = new Random(0);
  for (let trial = 0; trial < 50; trial++) {
    const other = best.map((value) => value * (0.95 + 0.1 * random.uniform()));
    assert(cost(fromDiagonal(other), moment, gram) > cost(fromDiagonal(best), moment, gram));
  }
});

Deno.test("dead channels and a moment of zeros give a finite, invertible balance", () => {
  assert(diagonalBalance([0, 1, 0], [1, 0, 0]).every((value) => value > 0 && value < 1e3));
  const { forward, dual } = denseBalance({ data: new Float64Array(SIZE ** 2), shape: [SIZE, SIZE] }, gram);
  assertNear(multiplySync(dual, forward, { transposeA: true }).data, identity(SIZE).data, 1e-9);
});

testOnBackends("a low rank wins most of what the dense balance gains over the diagonal", async (backend) => {
  using tensor = backend.upload({ ...weight, data: new Float32Array(weight.data) });
  const lowRank = await lowRankBalance(
    backend,
    backend.upload({ ...moment, data: new Float32Array(moment.data) }),
    tensor,
    4,
    new Random(0),
  );
  const diagonal = fromDiagonal(Float64Array.from(lowRank.scale.data));
  const whole = (side) => {
    const change = sandwich(transpose(toF64(lowRank.basis)), addScaled(toF64(lowRank[side]), identity(4), -1));
    return multiplySync(addScaled(identity(SIZE), change, 1), diagonal[side]);
  };
  const balance = { forward: whole("forward"), dual: whole("dual") };
  assertNear(multiplySync(balance.dual, balance.forward, { transposeA: true }).data, identity(SIZE).data, 1e-5);
  const [worst, ours, least] = [diagonal, balance, denseBalance(moment, gram)].map((t) => cost(t, moment, gram));
  assert(least <= ours && Math.log(worst / ours) > 0.7 * Math.log(worst / least), `${[worst, ours, least]}`);
});
