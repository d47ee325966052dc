/**
 * The second half of the search, in a type whose groups store only multiples of their block's f16 factors. It chooses
 * those factors, and lists the multiples that are worth measuring.
 */
import type { BlockLayout, IntegerRange } from "../../../formats/ggml.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { clamped, toFloat } from "../../../kernels/floats.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { F16, listLevels } from "../../../kernels/levels.ts";
import { uploadVector } from "../../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../../kernels/tensor.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import type { SearchSettings } from "./searches.ts";

/** The sub-scales that are tried, counted from the one at or below the best unconstrained scale or offset. */
const NEIGHBOURS = [0, 1, -1, 2];
/** An offset that has followed its scale is seldom more than one step from the best. */
const CENTRED_NEIGHBOURS = [0, 1];

/** Each group's best scale and offset if any number could be stored, `[groups, 1]`. */
type Ideal = Tensors<"scales" | "offsets">;

/** Finds the storable trials for one band of rows. It keeps its temporaries until it is disposed. */
export class SubScaleSearch implements Disposable {
  readonly #temporaries = new DisposableStack();
  readonly #range: IntegerRange;
  readonly #groupsPerBlock: number;

  constructor(
    private readonly backend: Backend,
    private readonly layout: BlockLayout,
    private readonly settings: SearchSettings,
  ) {
    this.#range = layout.subScales!;
    this.#groupsPerBlock = layout.blockSize / layout.groupSize;
  }

  /**
   * Gives the factors `blockScales` and `blockOffsets`, `[blocks, 1]`, and their multiples `scales` and `offsets`,
   * `[groups, trials]`. `importance` has a number for each input.
   */
  async trials(ideal: Ideal, importance: Tensor): Promise<Tensors> {
    const { hasOffsets } = this.layout;
    const groupImportance = await this.#groupImportance(importance);
    const scaleFactors = await this.#exactFactors(ideal.scales, groupImportance);
    if (hasOffsets && this.settings.isCentred) return await this.#centredTrials(ideal, scaleFactors, groupImportance);

    const offsetFactors = hasOffsets ? await this.#exactFactors(ideal.offsets, groupImportance) : undefined;
    return await this.backend.run((graph): Record<string, Operand> => {
      const blockScales = storedFactors(graph, scaleFactors);
      const scaleSteps = hasOffsets ? NEIGHBOURS.flatMap(() => NEIGHBOURS) : NEIGHBOURS;
      const scales = this.#multiplesNear(graph, ideal.scales, blockScales, scaleSteps);
      if (!offsetFactors) return { blockScales, scales };
      const blockOffsets = storedFactors(graph, offsetFactors);
      const offsetSteps = NEIGHBOURS.flatMap((step) => NEIGHBOURS.map(() => step));
      const offsets = this.#multiplesNear(graph, ideal.offsets, blockOffsets, offsetSteps);
      return { blockScales, scales, blockOffsets, offsets };
    });
  }

  [Symbol.dispose](): void {
    this.#temporaries.dispose();
  }

  /**
   * Rounding a scale would shift all of a group's levels but the lowest. So each offset is moved to keep the centre of the
   * levels where it was, and is rounded only then.
   *
   * With both factors negative, a block's levels count down from their highest value, and not up from their lowest. Such
   * a mirrored block has other offsets to store, and it is chosen if those lie nearer to the multiples of a factor.
   */
  async #centredTrials(ideal: Ideal, scaleFactors: Tensor, groupImportance: Tensor): Promise<Tensors> {
    const middleLevel = listLevels(this.layout.levels).at(-1)! / 2;
    const centresOf = (graph: Graph): Operand => graph.sub(graph.mul(ideal.scales, middleLevel), ideal.offsets);
    const offsetsFor = (graph: Graph, scales: Operand, centres: Operand): Operand =>
      graph.sub(graph.mul(scales, middleLevel), centres);

    // The offsets of all upright blocks come first, and then those of all mirrored ones.
    using bothWays = await evaluate(this.backend, (graph) => {
      const scales = this.#nearestMultiples(graph, ideal.scales, storedFactors(graph, scaleFactors));
      const centres = centresOf(graph);
      return graph.concat([centres, graph.unary("neg", centres)].map((side) => offsetsFor(graph, scales, side)), 0);
    });
    const offsetFactors = await this.#exactFactors(bothWays, groupImportance);

    return await this.backend.run((graph): Record<string, Operand> => {
      const factors = storedFactors(graph, offsetFactors);
      const [uprightLoss, mirroredLoss] = halves(
        graph,
        this.#roundingLosses(graph, bothWays, factors, groupImportance),
      );
      const isMirrored = graph.binary("less", mirroredLoss, uprightLoss);
      const signs = graph.sub(1, graph.mul(isMirrored, 2));
      const signed = (x: Operand): Operand => graph.reshape(graph.mul(this.#byBlock(graph, x, signs), signs), x.shape);
      const [upright, mirrored] = halves(graph, factors);
      const blockOffsets = graph.add(graph.mul(upright, graph.sub(1, isMirrored)), graph.mul(mirrored, isMirrored));

      const blockScales = storedFactors(graph, scaleFactors);
      const scales = this.#multiplesNear(graph, ideal.scales, blockScales, NEIGHBOURS);
      const wanted = offsetsFor(graph, scales, signed(centresOf(graph)));
      const offsets = this.#multiplesNear(graph, wanted, blockOffsets, CENTRED_NEIGHBOURS);
      const scaleOfEachOffset = graph.concat(CENTRED_NEIGHBOURS.map(() => graph.reshape(scales, [-1, 1])), 1);
      const byGroup = (x: Operand): Operand => graph.reshape(signed(x), [ideal.scales.shape[0], -1]);
      return {
        blockScales: signed(blockScales),
        scales: byGroup(scaleOfEachOffset),
        blockOffsets: signed(blockOffsets),
        offsets: byGroup(offsets),
      };
    });
  }

  /** How much each group of a row counts in the choice of its block's factors. */
  async #groupImportance(importance: Tensor): Promise<Tensor> {
    if (!this.settings.isCentred) return this.#upload(new Array(this.#groupsPerBlock).fill(1));
    const sums = (graph: Graph): Operand => graph.reduce("sum", graph.reshape(importance, [-1, this.layout.groupSize]));
    return this.#temporaries.use(await evaluate(this.backend, (graph) => graph.reshape(sums(graph), [-1])));
  }

  /**
   * Each block's factor `[blocks, 1]` for the groups' `wanted` scales or offsets, before it is rounded to f16. Choosing
   * it is the same problem as choosing a group's scale, with the sub-scales in the place of the levels.
   */
  async #exactFactors(wanted: Tensor, importance: Tensor): Promise<Tensor> {
    const { backend } = this;
    const { factorTrials } = this.settings;
    const { low, high } = this.#range;
    const leastFactors = (graph: Graph): Operand => {
      const byBlock = graph.reshape(wanted, [-1, this.#groupsPerBlock]);
      return low < 0 ? graph.div(extremesOf(graph, byBlock), low) : graph.div(graph.reduce("max", byBlock), high);
    };
    if (!factorTrials) return this.#temporaries.use(await evaluate(backend, leastFactors));
    using problem = await backend.run((graph) => ({
      weight: graph.reshape(wanted, [-1, importance.shape[0]]),
      scales: graph.mul(leastFactors(graph), this.#upload(factorTrials)),
    }));
    const best = await backend.fitLevels({ ...problem, importance, levels: this.#range, refine: true });
    return this.#temporaries.use(best).scales;
  }

  /** What each block loses, `[blocks, 1]`, if its groups' `wanted` values go to the nearest multiples of its factor. */
  #roundingLosses(graph: Graph, wanted: Operand, factors: Operand, importance: Tensor): Operand {
    const errors = graph.sub(wanted, this.#nearestMultiples(graph, wanted, factors));
    const losses = graph.mul(graph.reshape(graph.mul(errors, errors), [-1, importance.shape[0]]), importance);
    return graph.reduce("sum", this.#byBlock(graph, losses, factors));
  }

  #nearestMultiples(graph: Graph, wanted: Operand, factors: Operand): Operand {
    const subScales = this.#inRange(
      graph,
      graph.unary("round", graph.div(this.#byBlock(graph, wanted, factors), factors)),
    );
    return graph.reshape(graph.mul(subScales, factors), wanted.shape);
  }

  /** One row for each `wanted` value, with the multiples that lie so many `steps` from the one at or below it. */
  #multiplesNear(graph: Graph, wanted: Operand, factors: Operand, steps: readonly number[]): Operand {
    const exact = graph.div(this.#byBlock(graph, wanted, factors), factors);
    const floors = this.#inRange(graph, graph.reshape(graph.unary("round", graph.sub(exact, 0.5)), [-1, 1]));
    const subScales = this.#inRange(graph, graph.add(floors, this.#upload(steps)));
    return graph.reshape(graph.mul(this.#byBlock(graph, subScales, factors), factors), [-1, steps.length]);
  }

  /** Gives `x` one row for each of the blocks' `factors`. */
  #byBlock(graph: Graph, x: Operand, factors: Operand): Operand {
    return graph.reshape(x, [factors.shape[0], -1]);
  }

  #inRange(graph: Graph, subScales: Operand): Operand {
    return clamped(graph, subScales, this.#range.low, this.#range.high);
  }

  #upload(values: readonly number[]): Tensor {
    return this.#temporaries.use(uploadVector(this.backend, values));
  }
}

/** Rounds factors to f16. It leans away from zero, so that none is 0, or falls short where f16 has few bits left. */
function storedFactors(graph: Graph, exact: Operand): Operand {
  const sign = graph.sub(1, graph.mul(graph.binary("less", exact, 0), 2));
  return toFloat(graph, graph.add(exact, graph.mul(sign, 0.51 * F16.least)), F16);
}

/** The first and the second half of the rows. */
function halves(graph: Graph, x: Operand): [Operand, Operand] {
  const [rows] = x.shape;
  return [graph.slice(x, 0, 0, rows / 2), graph.slice(x, 0, rows / 2, rows)];
}

/** The element of each row that is farthest from zero, with its sign. */
export function extremesOf(graph: Graph, rows: Operand): Operand {
  const belowZero = graph.unary("neg", graph.reduce("min", rows));
  const aboveZero = graph.reduce("max", rows);
  const magnitude = graph.binary("max", belowZero, aboveZero);
  const sign = graph.sub(1, graph.mul(graph.binary("less", aboveZero, belowZero), 2));
  return graph.mul(magnitude, sign);
}
