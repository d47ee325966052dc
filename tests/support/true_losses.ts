/** The KL divergence that rounding one tensor really adds, to check the predicted losses against. */
import { range, rowsOf, sumOf } from "../../base/array.ts";
import { ggmlGrid } from "../../models/grids/ggml.ts";
import { logitsOf } from "../../models/head.ts";

/** The model with one tensor, or one layer of all experts, rounded to the nearest values of a ggml type. */
function withRounded(backend, model, tensor, type) {
  const grid = ggmlGrid(type);
  const read = async (name, rows) => {
    const array = await model.read(name, rows);
    if (name.replace(/expert\.\d+\./, "expert.") !== tensor) return array;
    using weight = backend.upload(array);
    using values = await grid.values(backend, await grid.round(backend, weight, await grid.fit(backend, weight)));
    return await backend.download(values);
  };
  return { decoder: model.decoder, dtype: model.dtype, shapes: model.shapes, read };
}

/** The log-probabilities `[tokens, vocabulary]` that a model gives in a window. */
async function logProbabilities(backend, model, tokens) {
  const logits = await logitsOf(backend, { model, scheme: {} }, tokens);
  for (const token of range(tokens.length)) {
    const row = rowsOf(logits, token, token + 1).data;
    let peak = -Infinity;
    for (let i = 0; i < row.length; i++) peak = Math.max(peak, row[i]);
    let sum = 0;
    for (let i = 0; i < row.length; i++) sum += Math.exp(row[i] - peak);
    const logSum = Math.log(sum);
    for (let i = 0; i < row.length; i++) row[i] = row[i] - peak - logSum;
  }
  return logits.data;
}

/** Gives a function that measures the mean KL divergence over `windows` with one tensor rounded to one type. */
export async function trueLossMeter(backend, model, windows) {
  const dense = await Array.fromAsync(windows, (tokens) => logProbabilities(backend, model, tokens));
  return async (tensor, type) => {
    const rounded = withRounded(backend, model, tensor, type);
    let total = 0;
    for (const [window, tokens] of windows.entries()) {
      const p = dense[window];
      const q = await logProbabilities(backend, rounded, tokens);
      // This form of the divergence has no term of first order, so errors in the two normalizers cancel.
      for (let i = 0; i < p.length; i++) total += Math.exp(p[i]) * (Math.expm1(q[i] - p[i]) - (q[i] - p[i]));
    }
    return total / sumOf(windows, ({ length }) => length);
  };
}

/** Spearman's rank correlation of two lists without ties. */
export function rankCorrelation(a, b) {
  const ranksOf = (values) => values.map((value) => values.filter((other) => other < value).length);
  const ranksOfB = ranksOf(b);
  const squares = sumOf([...ranksOf(a).entries()], ([i, rank]) => (rank - ranksOfB[i]) ** 2);
  return 1 - 6 * squares / (a.length * (a.length ** 2 - 1));
}
