/**
 * GPTQ and GPTAQ, in the form that needs one factorization and no inverse. Write the Hessian as H = Gᵀ G with G lower
 * triangular, and let q_i be the rounded column w_i of the weight W. GPTQ gets q_j by rounding
 *
 *     w_j + Σ_{i<j} (G_ji / G_jj) (w_i − q_i).
 *
 * GPTAQ also corrects for the difference between the dense model's inputs x̃ and the quantized model's x, through
 * D = Σ (x̃ − x) xᵀ. It adds each finished column times its row of P = α · strict_upper(D Uᵀ) U, where UᵀU = H⁻¹. As
 * U = G⁻ᵀ, that comes to the further term Σ_{i<j} α (Y_ji / G_jj) q_i, with Y = G⁻ᵀ Dᵀ.
 */
import { type NdArray, range, spans, sumOf } from "../../base/array.ts";
import { RunError } from "../../base/errors.ts";
import type { Backend } from "../../kernels/backend.ts";
import { addToDiagonal, diagonalOn, uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { type Grid, INDEPENDENT_BLOCK, type QuantizedWeight, type WeighedColumns } from "../../models/grids/grid.ts";
import { CodeRows } from "./code_rows.ts";
import { Factor, LowerPanels, runsOf } from "./triangular.ts";

/** GPTAQ's α, which is how strongly it pulls toward the outputs that the dense model's inputs would give. */
const GPTAQ_ALPHA = 0.25;
const ADD_TRANSPOSED = { transposeA: true, beta: 1 };

/**
 * Rounds `weight` `[out, in]` to `grid`. Given a `drift`, which is Dᵀ, it runs GPTAQ, and then overwrites the factor.
 */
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

/**
 * The Cholesky factor of a damped Hessian whose columns are sorted by falling diagonal, as in GPTQ's activation order.
 */
export interface Factored extends Disposable {
  readonly factor: Factor;
  /** The inputs in the order in which they are rounded. */
  readonly order: readonly number[];
  /** The same order as a tensor. */
  readonly indices: Tensor;
  /** The damping that the Hessian needed, as a share of its mean diagonal. */
  readonly damping: number;
  /** What the damping has added to each input's entry of the diagonal, and the diagonal with that. */
  readonly shifts: readonly number[];
  readonly dampedDiagonal: readonly number[];
  /** The damped diagonal divided by the undamped mean. It weighs each input in the search for scales. */
  readonly importance: ArrayLike<number>;
  /** The number of inputs that were zero on every calibration token. */
  readonly deadChannels: number;
}

/** How a Hessian is factored. */
export interface FactorOptions {
  readonly byBlocks?: boolean;
  /** So many neighbouring inputs stay together in the order of rounding, as a codebook needs. */
  readonly runLength?: number;
  /**
   * Another estimate of each input's importance, with a mean of about 1. It multiplies the damping of the inputs where
   * it exceeds 1. GPTQ then rounds those early, and spares them the errors of others even if the Hessian overlooks them.
   */
  readonly importance?: ArrayLike<number>;
}

/**
 * Factors a Hessian. The damping starts at `minDamping`, and rises tenfold until the factorization succeeds. With
 * `byBlocks`, each panel is one of the blocks that `blockGptq` takes, and the columns are sorted only within it.
 */
export async function factorHessian(
  backend: Backend,
  hessian: Tensor,
  minDamping: number,
  { byBlocks = false, runLength = 1, importance: knownImportance }: FactorOptions = {},
): Promise<Factored> {
  const diagonal = await diagonalOn(backend, hessian);
  const width = diagonal.length;
  const mean = diagonal.reduce((sum, value) => sum + Math.abs(value), 0) / width || 1;
  const dampingFactors = range(width).map((input) => Math.max(1, knownImportance?.[input] ?? 1));
  const priorities = diagonal.map((value, input) => value + minDamping * mean * (dampingFactors[input] - 1));
  const sorted = (inputs: number[]): number[] => sortedByRuns(inputs, runLength, priorities);
  const panels = byBlocks ? spans(width, INDEPENDENT_BLOCK) : runsOf(width);
  const order = byBlocks ? panels.flatMap((panel) => sorted(range(width).slice(...panel))) : sorted(range(width));
  using resources = new DisposableStack();
  const indices = resources.use(uploadVector(backend, order));
  for (let damping = minDamping; damping <= 1000; damping = Math.max(10 * damping, 1e-4)) {
    const damped = await LowerPanels.gather(backend, hessian, indices, panels);
    const shifts = dampingFactors.map((factor) => damping * mean * factor);
    for (const [k, panel] of panels.entries()) {
      await addToDiagonal(backend, damped.corner(k), order.slice(...panel).map((input) => shifts[input]));
    }
    const factor = resources.use(await Factor.of(backend, damped, 1e-5 * mean));
    if (!factor) continue;
    const owned = resources.move();
    const deadChannels = diagonal.filter((value) => value === 0).length;
    const importance = diagonal.map((value) => Math.abs(value) / mean + damping);
    const dampedDiagonal = diagonal.map((value, input) => value + shifts[input]);
    return {
      factor,
      order,
      indices,
      damping,
      shifts,
      dampedDiagonal,
      importance,
      deadChannels,
      [Symbol.dispose]: () => owned.dispose(),
    };
  }
  throw new RunError("A Hessian cannot be factored at any damping.");
}

/** Cuts `inputs` into runs, and lists those by the falling sum of their inputs' priorities. */
function sortedByRuns(inputs: number[], runLength: number, priorities: ArrayLike<number>): number[] {
  return spans(inputs.length, runLength)
    .map((span) => inputs.slice(...span))
    .map((run) => ({ run, priority: sumOf(run, (input) => priorities[input]) }))
    .sort((a, b) => b.priority - a.priority)
    .flatMap(({ run }) => run);
}

/** Runs GPTQ once all of the grid's scales have been chosen. */
export async function roundInOrder(
  backend: Backend,
  weight: Tensor,
  { grid, scales }: Pick<QuantizedWeight, "grid" | "scales">,
  factored: Factored,
  drift?: Tensor,
): Promise<QuantizedWeight> {
  using rounder = grid.rounder(backend, scales, weight.shape[1]);
  const roundPanel: PanelRounding = ({ columns, inputs }) => rounder.round(columns, inputs);
  return { grid, scales, codes: await feedErrorsForward(backend, weight, factored, roundPanel, drift) };
}

/**
 * Rounds the `columns` of the factor's panel with this `index`, which belong to these `inputs`. Their `correction`
 * `[columns, out]` is Σ G_ji e_i over the columns i of the earlier panels.
 */
export type PanelRounding = (
  panel: { index: number; inputs: readonly number[]; columns: WeighedColumns; correction: Tensor },
) => Promise<Tensors<"codes" | "errors">>;

/** GPTQ's loop over the columns, a panel at a time. It returns the codes `[in, out]`. */
export async function feedErrorsForward(
  backend: Backend,
  weight: Tensor,
  { factor, order, indices }: Factored,
  roundPanel: PanelRounding,
  drift?: Tensor,
): Promise<NdArray<Int8Array>> {
  const [outputs, inputs] = weight.shape;
  const { lower, diagonal } = factor;
  // This becomes Y.
  using asymmetry = drift && await LowerPanels.gather(backend, drift, indices);
  if (asymmetry) await factor.solveLower(asymmetry);

  // The weight's columns and their errors are both `[in, out]`, with their rows in the order of rounding.
  using columns = await columnsInOrder(backend, weight, indices);
  using errors = backend.zeros([inputs, outputs]);
  using codes = new CodeRows(backend, [inputs, outputs]);
  for (const [j, { start, end, tensor: panel }] of lower.panels.entries()) {
    const run = order.slice(start, end);
    const weights = backend.rows(columns, start, end);
    // In terms of the errors e = w − q, the sum is G_jj⁻¹ Σ [(G_ji − α Y_ji) e_i + α Y_ji w_i].
    using correction = backend.zeros([run.length, outputs]);
    if (asymmetry) {
      const drifts = asymmetry.panels[j].tensor;
      using mask = backend.upload(strictlyUpper(run.length));
      using masked = await evaluate(backend, (graph) => graph.mul(asymmetry.corner(j), mask));
      await backend.copy(asymmetry.corner(j), masked);
      await backend.gemm(correction, drifts, backend.rows(columns, 0, end), { ...ADD_TRANSPOSED, alpha: GPTAQ_ALPHA });
      using reduced = await evaluate(backend, (graph) => graph.sub(panel, graph.mul(drifts, GPTAQ_ALPHA)));
      await backend.copy(panel, reduced);
    }
    if (start > 0) {
      await backend.gemm(correction, lower.part(j, 0, start), backend.rows(errors, 0, start), ADD_TRANSPOSED);
    }
    using problem = await backend.run((graph) => ({
      targets: graph.add(weights, graph.div(correction, diagonal[j])),
      feedback: graph.div(graph.transpose(lower.corner(j)), diagonal[j]),
      // A codeword is the nearest under the run's own block of the factor. Neighbouring inputs are hardly correlated once
      // the later ones have made up for them, so that block's diagonal stands for it.
      importance: graph.mul(diagonal[j], diagonal[j]),
    }));
    const rounded = await roundPanel({ index: j, inputs: run, columns: { ...problem, weights }, correction });
    using panelErrors = rounded.errors;
    await backend.copy(backend.rows(errors, start, end), panelErrors);
    await codes.add(run, rounded.codes);
  }
  return await codes.take();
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
