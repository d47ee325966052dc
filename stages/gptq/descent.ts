/**
 * Coordinate descent on GPTQ's objective, tr(E H Eᵀ), where E is the weight less its rounded values. GPTQ rounds a column
 * when it knows only the errors of the columns before it. A sweep rounds each column again under the same scales, toward
 * the value that best cancels the errors of all the others. The method is that of QuantEase (arXiv:2309.01885).
 */
import { discard, range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate, uploadAll } from "../../kernels/transfer.ts";
import type { QuantizedWeight } from "../../models/grids/grid.ts";
import { CodeRows } from "./code_rows.ts";
import type { Factored } from "./gptq.ts";
import { runsOf } from "./triangular.ts";

/** The objective of the descent, and how often it visits each column. */
export interface Descent extends Pick<Factored, "shifts" | "dampedDiagonal"> {
  /** The Hessian `[in, in]` without its damping. */
  readonly hessian: Tensor;
  readonly sweeps: number;
}

/**
 * Improves the codes of `rounded`, which stands for `weight` `[out, in]`, and frees the old ones. Without a `descent`,
 * it changes nothing.
 */
export async function descend(
  backend: Backend,
  weight: Tensor,
  rounded: QuantizedWeight,
  descent: Descent | undefined,
): Promise<QuantizedWeight> {
  if (!descent) return rounded;
  const { hessian, shifts, dampedDiagonal, sweeps } = descent;
  const { grid, scales } = rounded;
  const [outputs, inputs] = weight.shape;
  using errors = await errorsOf(backend, weight, rounded);
  discard(rounded.codes);
  using columns = await evaluate(backend, (graph) => graph.transpose(weight));
  using byInput = uploadAll(backend, {
    shifts: { data: Float32Array.from(shifts), shape: [inputs, 1] },
    diagonal: { data: Float32Array.from(dampedDiagonal), shape: [inputs, 1] },
  });
  using rounder = grid.rounder(backend, scales, inputs);
  using codes = new CodeRows(backend, [inputs, outputs]);
  for (const sweep of range(sweeps)) {
    for (const [start, end] of runsOf(inputs)) {
      const inPanel = (matrix: Tensor): Tensor => backend.rows(matrix, start, end);
      const panelInputs = range(inputs).slice(start, end);
      const panelErrors = inPanel(errors);
      const diagonal = inPanel(byInput.diagonal);
      using pull = await evaluate(backend, (graph) => graph.mul(panelErrors, inPanel(byInput.shifts)));
      await backend.gemm(pull, inPanel(hessian), errors, { beta: 1 });
      using couplings = await evaluate(backend, (graph) => graph.slice(inPanel(hessian), 1, start, end));
      // GPTQ's inner loop takes the old values for its weights, so the errors that it passes on are their changes.
      using problem = await backend.run((graph) => {
        const values = graph.sub(inPanel(columns), panelErrors);
        return {
          weights: values,
          targets: graph.add(values, graph.div(pull, diagonal)),
          feedback: graph.div(couplings, diagonal),
        };
      });
      const again = await rounder.round({ ...problem, importance: diagonal }, panelInputs);
      using changes = again.errors;
      using newErrors = await evaluate(backend, (graph) => graph.add(panelErrors, changes));
      await backend.copy(panelErrors, newErrors);
      if (sweep === sweeps - 1) await codes.add(panelInputs, again.codes);
      else again.codes[Symbol.dispose]();
    }
  }
  return { ...rounded, codes: await codes.take() };
}

/** The weight less its rounded values, `[in, out]`. */
async function errorsOf(backend: Backend, weight: Tensor, rounded: QuantizedWeight): Promise<Tensor> {
  using values = await rounded.grid.values(backend, rounded);
  return await evaluate(backend, (graph) => graph.transpose(graph.sub(weight, values)));
}
