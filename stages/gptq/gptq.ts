/**
 * GPTQ and GPTAQ, in the form that needs one factorization and no inverse. With H = Gᵀ G, G lower triangular, GPTQ
 * rounds column j of W at
 *
 *     w_j + Σ_{i<j} (G_ji / G_jj) (w_i − q_i).
 *
 * GPTAQ adds each finished column times its row of P = α · strict_upper(D Uᵀ) U, where UᵀU = H⁻¹. As U = G⁻ᵀ, that
 * comes to the further term Σ_{i<j} α (Y_ji / G_jj) q_i, with Y = G⁻ᵀ Dᵀ.
 */
import { type NdArray, range } from "../../base/array.ts";
import { RunError } from "../../base/errors.ts";
import type { Backend } from "../../kernels/backend.ts";
import { addToDiagonal, diagonalOn, uploadVector } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import type { Grid, QuantizedWeight } from "../../models/grids/grid.ts";
import { CodeRows } from "./code_rows.ts";
import { Factor, LowerPanels } from "./triangular.ts";

/** GPTAQ's α. */
const ASYMMETRY = 0.25;
const ADD_TRANSPOSED = { transposeA: true, beta: 1 };

/** Rounds `weight` `[out, in]` to `grid`. With GPTAQ's `drift`, Dᵀ, it uses up the factor. */
export async function gptq(
  backend: Backend,
  weight: Tensor,
  grid: Grid,
  factored: Factored,
  drift?: Tensor,
): Promise<QuantizedWeight> {
  const scales = await grid.fit(backend, weight, { importance: factored.importance });
  return await roundInOrder(backend, weight, { grid, scales }, factored, drift);
}

/** A damped Hessian's factor, with its columns in `order`: by falling diagonal. */
export interface Factored extends Disposable {
  readonly factor: Factor;
  readonly order: readonly number[];
  /** The same on the device. */
  readonly indices: Tensor;
  /** What the Hessian needed, as a share of its mean diagonal. */
  readonly damping: number;
  /** Its damped diagonal, as shares of the undamped mean. */
  readonly importance: readonly number[];
  /** The zeros on its diagonal. */
  readonly deadChannels: number;
}

/** Factors H with the least damping, from `least` up in powers of ten, at which that works. */
export async function factorHessian(backend: Backend, hessian: Tensor, least: number): Promise<Factored> {
  const diagonal = await diagonalOn(backend, hessian);
  const order = range(diagonal.length).sort((a, b) => diagonal[b] - diagonal[a]);
  const mean = diagonal.reduce((sum, value) => sum + Math.abs(value), 0) / diagonal.length || 1;
  using held = new DisposableStack();
  const indices = held.use(uploadVector(backend, order));
  for (let damping = least; damping <= 1000; damping = Math.max(10 * damping, 1e-4)) {
    const damped = await LowerPanels.gather(backend, hessian, indices);
    for (const k of damped.panels.keys()) await addToDiagonal(backend, damped.corner(k), damping * mean);
    const factor = held.use(await Factor.of(backend, damped, 1e-5 * mean));
    if (!factor) continue;
    const [owned, deadChannels] = [held.move(), diagonal.filter((value) => value === 0).length];
    const importance = diagonal.map((value) => Math.abs(value) / mean + damping);
    return { factor, order, indices, damping, importance, deadChannels, [Symbol.dispose]: () => owned.dispose() };
  }
  throw new RunError("A Hessian cannot be factored at any damping.");
}

/** `gptq` under scales that have been chosen. */
export async function roundInOrder(
  backend: Backend,
  weight: Tensor,
  { grid, scales }: Pick<QuantizedWeight, "grid" | "scales">,
  { factor, factor: { lower, diagonal }, order, indices }: Factored,
  drift?: Tensor,
): Promise<QuantizedWeight> {
  const [outputs, inputs] = weight.shape;
  using asymmetry = drift && await LowerPanels.gather(backend, drift, indices);
  if (asymmetry) await factor.solveLower(asymmetry);

  // Both `[in, out]`, with their rows in the order of rounding.
  using columns = await columnsInOrder(backend, weight, indices);
  using errors = backend.zeros([inputs, outputs]);
  using codes = new CodeRows(backend, [inputs, outputs]);
  using rounder = grid.rounder(backend, scales, inputs);
  for (const [j, { start, end, tensor: panel }] of lower.panels.entries()) {
    const [run, weights] = [order.slice(start, end), backend.rows(columns, start, end)];
    // In terms of the errors e = w − q, the sum is G_jj⁻¹ Σ [(G_ji − α Y_ji) e_i + α Y_ji w_i].
    using pull = backend.zeros([run.length, outputs]);
    if (asymmetry) {
      const drifts = asymmetry.panels[j].tensor;
      using mask = backend.upload(strictlyUpper(run.length));
      using masked = await evaluate(backend, (graph) => graph.mul(asymmetry.corner(j), mask));
      await backend.copy(asymmetry.corner(j), masked);
      await backend.gemm(pull, drifts, backend.rows(columns, 0, end), { ...ADD_TRANSPOSED, alpha: ASYMMETRY });
      using lessened = await evaluate(backend, (graph) => graph.sub(panel, graph.mul(drifts, ASYMMETRY)));
      await backend.copy(panel, lessened);
    }
    if (start > 0) await backend.gemm(pull, lower.part(j, 0, start), backend.rows(errors, 0, start), ADD_TRANSPOSED);
    using given = await backend.run((graph) => ({
      targets: graph.add(weights, graph.div(pull, diagonal[j])),
      feedback: graph.div(graph.transpose(lower.corner(j)), diagonal[j]),
    }));
    const rounded = await rounder.round({ ...given, weights }, run);
    using own = rounded.errors;
    await backend.copy(backend.rows(errors, start, end), own);
    await codes.add(run, rounded.codes);
  }
  return { grid, scales, codes: await codes.take() };
}

async function columnsInOrder(backend: Backend, weight: Tensor, indices: Tensor): Promise<Tensor> {
  using transposed = await evaluate(backend, (graph) => graph.transpose(weight));
  return await evaluate(backend, (graph) => graph.gather(transposed, indices));
}

function strictlyUpper(size: number): NdArray {
  const data = new Float32Array(size * size);
  for (let row = 0; row < size; row++) data.fill(1, row * size + row + 1, (row + 1) * size);
  return { data, shape: [size, size] };
}
