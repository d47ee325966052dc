/** The KL divergence that rounding one tensor really adds, to check the predicted losses against. */
import { range, rowsOf, sumOf } from "../../base/array.ts";
import { ggmlGrid } from "../../models/grids/ggml.ts";
import { logitsOf } from "../../models/head.ts";

/** Gives a function that takes a weight, or some of its rows, to the nearest values of a ggml type. */
export function nearestValues(backend, model, type) {
  const grid = ggmlGrid(type);
  return async (name, rows) => {
    if (name.endsWith(".bias")) return await model.read(name, rows);
    using weight = backend.upload(await model.read(name, rows));
    using values = await grid.values(backend, await grid.round(backend, weight, await grid.fit(backend, weight)));
    return await backend.download(values);
  };
}

/** The model with one weight and its bias, or one layer of all experts, read from `readRounded` instead. */
function withRounded(model, tensor, readRounded) {
  const isRounded = (name) => name.replace(/expert\.\d+\./, "expert.").replace(/bias$/, "weight") === tensor;
  const read = (name, rows) => isRounded(name) ? readRounded(name, rows) : model.read(name, rows);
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

/** Gives a function that measures the mean KL divergence over `windows` with one tensor read from `readRounded`. */
export async function trueLossMeter(backend, model, windows) {
  const dense = await Array.fromAsync(windows, (tokens) => logProbabilities(backend, model, tokens));
  return async (tensor, readRounded) => {
    const rounded = withRounded(model, tensor, readRounded);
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
