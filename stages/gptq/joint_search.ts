/**
 * Lets weights that are rounded by turns share one search for scales. A search takes some twenty launches, however
 * small its block is. The blocks of a weight are independent, so those of several weights can pose as one wide weight.
 */
import { spans } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { bundle, sharedBy, type Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { type BlockRounder, type Grid, INDEPENDENT_BLOCK } from "../../models/grids/grid.ts";

/** A block `[out, in]` of a weight, and the importance of its inputs. */
export interface BlockToFit {
  readonly block: Tensor;
  readonly importance: Float32Array;
}

/** The scales of one block, and the rounding under them. */
export type FittedBlock = Omit<BlockRounder, "nearest">;

/** Does `grid.fitBlock`, together with any other tasks that are at a block of the same grid and shape. */
export function fitBlockJointly(backend: Backend, grid: Grid, request: BlockToFit): Promise<FittedBlock> {
  const { block, importance } = request;
  const [outputs, inputs] = block.shape;
  const canJoin = backend.turns?.areRunning && inputs === INDEPENDENT_BLOCK;
  if (!canJoin) return grid.fitBlock!(backend, block, { importance });
  return backend.turns.join([grid, outputs], request, (requests) => fitSideBySide(backend, grid, requests));
}

async function fitSideBySide(backend: Backend, grid: Grid, requests: readonly BlockToFit[]): Promise<FittedBlock[]> {
  using blocks = await evaluate(backend, (graph) => graph.concat(requests.map(({ block }) => block), 1));
  const importance = new Float32Array(blocks.shape[1]);
  for (const [i, request] of requests.entries()) importance.set(request.importance, i * INDEPENDENT_BLOCK);
  const whole = await grid.fitBlock!(backend, blocks, { importance });

  const release = sharedBy(requests, whole);
  return requests.map((request, i) => {
    const ownRows = (array: Tensor): Tensor => {
      const [rows] = array.shape;
      return backend.rows(array, ...spans(rows, rows / requests.length)[i]);
    };
    return {
      scales: bundle(mapValues<string, Tensor, Tensor>(whole.scales, ownRows)),
      round: (columns, inputs) => whole.round(columns, inputs.map((input) => i * INDEPENDENT_BLOCK + input)),
      [Symbol.dispose]: () => release(request),
    };
  });
}
