/**
 * The bound with which the probe skips work. A random direction g is almost orthogonal to any fixed activation x, so
 * |gᵀx| is almost surely below c‖g‖‖x‖ for a small cosine c. If g's record is above that, gᵀx need not be computed.
 */
import { l2Norm, type NdArray, rowsOf } from "../../base/array.ts";

/** The probability that a skipped pair would have set a record. It is that of a normal draw beyond 7 deviations. */
const SKIP_RISK = 3e-12;

/**
 * Finds the cosine c that a Gaussian direction and a fixed vector of that width exceed with a probability of at most
 * `SKIP_RISK`. It is 0.74 at a width of 64, and approaches 7 / √width for large widths.
 */
export function pruningCosine(width: number): number {
  // This is an upper bound on the probability of exceeding c. It falls as c rises, so bisection can invert it.
  const tailBound = (c: number): number => Math.sqrt(2 / Math.PI / (width - 1)) * (1 - c * c) ** ((width - 1) / 2) / c;
  let low = 0;
  let high = 1;
  while (high - low > 1e-9) {
    const middle = (low + high) / 2;
    if (tailBound(middle) > SKIP_RISK) low = middle;
    else high = middle;
  }
  return high;
}

/** Gives c‖g‖ for each direction g, which is the highest score that an activation of norm 1 can plausibly have. */
export function unitScoreBounds(directions: NdArray, cosine = pruningCosine(directions.shape[1])): Float32Array {
  return rowNorms(directions).map((norm) => cosine * norm);
}

/** Gives the L2 norm of each row of a matrix. */
export function rowNorms(rows: NdArray): Float32Array {
  return new Float32Array(rows.shape[0]).map((_, i) => l2Norm(rowsOf(rows, i, i + 1).data));
}
