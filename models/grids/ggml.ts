import { GGML, ggmlBytes, type GgmlFormat, type GgmlType } from "../../formats/ggml.ts";
import type { Backend } from "../../kernels/backend.ts";
import { clamped, toFloat } from "../../kernels/floats.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { F16, listLevels } from "../../kernels/levels.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import type { FitOptions, Scales } from "./grid.ts";
import { movedScales, runsIn } from "./head_order.ts";
import { evenly, LevelGrid } from "./level_grid.ts";

/** What is cut from either end of a group's range where there are offsets, in steps between levels. */
const TRIMS = [0, -0.5, -0.25, 0.25, 0.5, 0.8];
/** The multiples that are tried, from the one at or below the best free scale or offset. */
const NEIGHBOURS = [0, 1, -1, 2];

type Found = Record<"scales" | "offsets", Operand>;

/**
 * One of ggml's types. Each group first gets its best free scale and offset. Where those are multiples of a block's f16,
 * which are then `blockScales` and `blockOffsets`, a second search among the nearby multiples measures each anew.
 */
class GgmlGrid extends LevelGrid {
  readonly #format: GgmlFormat;

  constructor(readonly type: GgmlType) {
    super(type, GGML[type].levels, GGML[type].block);
    this.#format = GGML[type];
  }

  scaleBits([outputs, inputs]: readonly number[]): number {
    return outputs * (8 * ggmlBytes(this.type, inputs) - this.bits * inputs);
  }

  fit(backend: Backend, weight: Tensor, options: FitOptions = {}): Promise<Scales> {
    const { levels, offsets, multiples } = this.#format;
    return this.searchBands(backend, weight, options, async (weight, importance): Promise<Tensors> => {
      using held = new DisposableStack();
      const put = (values: number[]): Tensor => held.use(uploadVector(backend, values));
      using first = await backend.run((graph) => this.#freeTrials(graph, put, weight));
      using free = await backend.fitLevels({
        weight,
        importance,
        scales: first.scales,
        offsets: first.offsets,
        levels,
        refine: true,
      });
      if (!multiples) {
        return await backend.run((graph): Record<string, Operand> => ({
          scales: toFloat(graph, free.scales, F16),
          ...(offsets && { offsets: toFloat(graph, free.offsets, F16) }),
        }));
      }
      using second = await backend.run((graph) => this.#storableTrials(graph, put, free));
      const { blockScales, blockOffsets, scales, offsets: tried } = second;
      using best = await backend.fitLevels({ weight, importance, scales, offsets: tried, levels, refine: false });
      return await backend.run((): Record<string, Operand> => (
        { scales: best.scales, blockScales, ...(offsets && { offsets: best.offsets, blockOffsets }) }
      ));
    });
  }

  #freeTrials(graph: Graph, put: (values: number[]) => Tensor, weight: Tensor): Record<string, Operand> {
    const [{ group, offsets }, list] = [this.#format, listLevels(this.levels)];
    const [groups, bottom, top] = [graph.reshape(weight, [-1, group]), list[0], list.at(-1)!];
    if (!offsets) {
      // The outermost level is below zero, so a scale of the right sign puts a group's largest value there.
      const gap = (list[1] - bottom) / -bottom;
      const factors = (count: number): number[] => evenly(1 - gap, 1 + Math.min(3 * gap, 0.25), count);
      const shares = [...factors(16).map((f) => f / bottom), ...factors(8).map((f) => f / top)];
      return { scales: graph.mul(extremesOf(graph, groups), put(shares)) };
    }
    const depth = graph.binary("max", graph.unary("neg", graph.reduce("min", groups)), 0);
    const step = graph.div(graph.add(graph.binary("max", graph.reduce("max", groups), 0), depth), top);
    return {
      scales: graph.mul(step, put(TRIMS.flatMap((below) => TRIMS.map((above) => 1 - (below + above) / top)))),
      offsets: graph.binary(
        "max",
        graph.sub(depth, graph.mul(step, put(TRIMS.flatMap((below) => TRIMS.map(() => below))))),
        0,
      ),
    };
  }

  #storableTrials(graph: Graph, put: (values: number[]) => Tensor, free: Found): Record<string, Operand> {
    const { group, block, offsets, multiples } = this.#format;
    const { low, high } = multiples!;
    const near = (wanted: Operand, moves: number[]): [factors: Operand, trials: Operand] => {
      const own = graph.reshape(wanted, [-1, block / group]);
      const exact = low < 0 ? graph.div(extremesOf(graph, own), low) : graph.div(graph.reduce("max", own), high);
      // Rounded away from zero, a factor reaches the largest scale even where f16 has few bits left, and is never 0.
      const sign = graph.sub(1, graph.mul(graph.binary("less", exact, 0), 2));
      const factors = toFloat(graph, graph.add(exact, graph.mul(sign, 0.51 * F16.least)), F16);
      const below = graph.reshape(graph.unary("round", graph.sub(graph.div(own, factors), 0.5)), [-1, 1]);
      const tried = clamped(graph, graph.add(clamped(graph, below, low, high), put(moves)), low, high);
      const trials = graph.mul(graph.reshape(tried, [own.shape[0], -1]), factors);
      return [factors, graph.reshape(trials, [-1, moves.length])];
    };
    const [blockScales, scales] = near(free.scales, offsets ? NEIGHBOURS.flatMap(() => NEIGHBOURS) : NEIGHBOURS);
    if (!offsets) return { blockScales, scales };
    const [blockOffsets, tried] = near(free.offsets, NEIGHBOURS.flatMap((move) => NEIGHBOURS.map(() => move)));
    return { blockScales, scales, blockOffsets, offsets: tried };
  }
}

/** For a weight whose inputs a file holds as runs in another `order`. Its blocks are those of the file. */
class ReorderedGrid extends GgmlGrid {
  constructor(type: GgmlType, readonly order: readonly number[]) {
    super(type);
  }

  override async fit(backend: Backend, weight: Tensor, { importance }: FitOptions = {}): Promise<Scales> {
    const { order } = this;
    const inputs = runsIn(order, weight.shape[1]);
    using indices = uploadVector(backend, inputs);
    using moved = await evaluate(backend, (graph) => graph.transpose(graph.gather(graph.transpose(weight), indices)));
    const scales = await super.fit(backend, moved, { importance: importance && inputs.map((i) => importance[i]) });
    return movedScales(scales, order.map((_, run) => order.indexOf(run)));
  }
}

const grids = new Map<GgmlType, GgmlGrid>();

/** The one grid of a type, or that for a weight with an `inputOrder`. */
export function ggmlGrid(type: GgmlType, order?: readonly number[]): LevelGrid {
  return order ? new ReorderedGrid(type, order) : grids.getOrInsertComputed(type, () => new GgmlGrid(type));
}

/** The element of each row that is farthest from zero. */
function extremesOf(graph: Graph, rows: Operand): Operand {
  const [depth, height] = [graph.unary("neg", graph.reduce("min", rows)), graph.reduce("max", rows)];
  return graph.mul(graph.binary("max", depth, height), graph.sub(1, graph.mul(graph.binary("less", height, depth), 2)));
}
