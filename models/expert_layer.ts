/**
 * The forward and backward pass of a mixture of experts. Each expert computes only the tokens that are routed to it.
 */
import { type NdArray, spans } from "../base/array.ts";
import { mapValues, underPrefix, withPrefix } from "../base/records.ts";
import { gradients } from "../kernels/gradients.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { uploadVector } from "../kernels/matrices.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";
import { type ExpertGroup, openBatch } from "./expert_batch.ts";
import type { ExpertPool } from "./expert_pool.ts";
import { type Batch, busyExperts, PADDING, type Schedule, scheduleOf, slotsByExpert } from "./expert_schedule.ts";

/** What a linear layer read and gave in a forward pass, both with a row for each token. */
export interface LinearActivations {
  readonly input: Operand;
  readonly output: Operand;
}

/** Adds one expert's MLP on some `rows` to a graph. Gives its output, and the activations of its layers by name. */
export type ExpertPass = (
  graph: Graph,
  weights: Record<string, Operand>,
  rows: Operand,
) => { output: Operand; linears: Record<string, LinearActivations> };

/** One expert in a backward pass, or several that are computed together. */
export interface ExpertGradients extends ExpertGroup {
  /** `[rows, 1]`: the position of each row's token in its window. A row of padding has −1, and gradients of zero. */
  readonly positions: Operand;
  /** For each linear layer by name, its input and the loss's gradient for its output. */
  readonly linears: Record<string, { readonly input: Operand; readonly gradient: Operand }>;
}

/** Gets to see the gradients inside each expert, which exist only while that expert's graph runs. */
export interface ExpertObserver {
  /** Whether it may be shown many experts together, as a GPU computes them. */
  readonly takesGroups?: boolean;
  /** Adds to the graph whatever is to be computed from the experts' gradients. */
  observe(graph: Graph, expert: ExpertGradients): Record<string, Operand>;
  /** Receives what `observe` asked for, with the first of those experts. The tensors are disposed afterwards. */
  collect(expert: number, results: Record<string, Tensor>): Promise<void>;
}

/** A `Routing` that has been computed. The host schedules the experts, so it has the `chosen` ones. */
export interface KnownRouting {
  readonly chosen: NdArray;
  readonly shares: Tensor;
}

/** For each row of `input`, the weighted sum of the outputs of the experts that the router chooses for it. */
export async function runExperts(
  pool: ExpertPool,
  pass: ExpertPass,
  input: Tensor,
  { chosen, shares }: KnownRouting,
): Promise<Tensor> {
  const { backend } = pool;
  const [tokens, width] = input.shape;
  const { batches, rowOfSlot, maxRows } = await schedule(pool, chosen);

  using outputs = backend.zeros([maxRows, width]);
  for (const batch of batches) {
    using temporaries = new DisposableStack();
    const partsIn = await openBatch(pool, batch, temporaries);
    using tokenOfRow = uploadVector(backend, tokensOf(batch, tokens));
    using results = await evaluate(backend, (graph) => {
      const parts = partsIn(graph).map(({ operands, ownRows }) => {
        const rows = graph.gather(input, ownRows(tokenOfRow));
        return pass(graph, operands, rows).output;
      });
      return joinRows(graph, parts);
    });
    await backend.copy(rowsOfBatch(pool, outputs, batch), results);
  }

  using rows = uploadVector(backend, rowOfSlot);
  return await evaluate(backend, (graph) => {
    const weighted = byChoice(pool, graph, outputs, rows)
      .map((output, choice) => graph.mul(output, graph.slice(shares, 1, choice, choice + 1)));
    return weighted.reduce((sum, next) => graph.add(sum, next));
  });
}

/**
 * The backward pass of `runExperts`, given the loss's gradient for its result. Returns the gradients for `input` and
 * for the routing weights, side by side.
 */
export async function expertGradients(
  pool: ExpertPool,
  pass: ExpertPass,
  input: Tensor,
  { chosen, shares }: KnownRouting,
  outputGradient: Tensor,
  observer?: ExpertObserver,
): Promise<Tensor> {
  const { backend } = pool;
  const [tokens, width] = input.shape;
  const { batches, rowOfSlot, maxRows } = await schedule(pool, chosen, observer);
  // The rows of padding read a further slot, whose weight is 0.
  const emptySlot = rowOfSlot.length;
  using sharesBySlot = await evaluate(
    backend,
    (graph) => graph.concat([bySlot(graph, shares), graph.reshape(graph.node(0), [1, 1])], 0),
  );

  using inputGradients = backend.zeros([maxRows, width]);
  using shareGradients = backend.zeros([maxRows, 1]);
  for (const batch of batches) {
    using temporaries = new DisposableStack();
    const partsIn = await openBatch(pool, batch, temporaries);
    using slotOfRow = uploadVector(backend, batch.slots.map((slot) => slot === PADDING ? emptySlot : slot));
    using positionOfRow = uploadVector(backend, batch.slots.map((slot) => slot === PADDING ? -1 : slot % tokens));
    using tokenOfRow = uploadVector(backend, tokensOf(batch, tokens));
    using results = await backend.run<string>((graph) => {
      const parts = partsIn(graph).map(({ operands, ownRows, ...group }, i) => {
        const rows = graph.gather(input, ownRows(tokenOfRow));
        const { linears, ...part } = differentiateExpert(graph, pass(graph, operands, rows), {
          rows,
          shares: graph.gather(sharesBySlot, ownRows(slotOfRow)),
          gradient: graph.gather(outputGradient, ownRows(tokenOfRow)),
        });
        const positions = graph.reshape(ownRows(positionOfRow), [-1, 1]);
        const observed = observer?.observe(graph, { ...group, positions, linears });
        return { ...part, observed: withPrefix(`${i}.`, observed ?? {}) };
      });
      return {
        input: joinRows(graph, parts.map(({ input }) => input)),
        share: joinRows(graph, parts.map(({ share }) => share)),
        ...Object.assign({}, ...parts.map(({ observed }) => observed)),
      };
    });
    await backend.copy(rowsOfBatch(pool, inputGradients, batch), results.input);
    await backend.copy(rowsOfBatch(pool, shareGradients, batch), results.share);
    const firstOfEachPart = batch.stack ? [batch.experts[0]] : batch.experts;
    for (const [i, expert] of firstOfEachPart.entries()) await observer?.collect(expert, underPrefix(`${i}.`, results));
  }

  using rows = uploadVector(backend, rowOfSlot);
  return await evaluate(backend, (graph) => {
    const inputGradient = byChoice(pool, graph, inputGradients, rows).reduce((sum, next) => graph.add(sum, next));
    const shareGradient = graph.transpose(graph.reshape(graph.gather(shareGradients, rows), [-1, tokens]));
    return graph.concat([inputGradient, shareGradient], 1);
  });
}

/** Schedules the experts that were `chosen`, in stacks where the pool has those and the `observer` allows them. */
async function schedule(pool: ExpertPool, chosen: NdArray, observer?: ExpertObserver): Promise<Schedule> {
  const slots = slotsByExpert(chosen, pool.site.experts!.count);
  const allowsStacks = observer === undefined || observer.takesGroups;
  const stacks = allowsStacks ? await pool.stacksWith(busyExperts(slots)) : [];
  return scheduleOf(pool.site, slots, chosen.shape[0], stacks);
}

/**
 * Takes the `gradient` of the mixture's output back through one expert: to the `rows` that it read, to its layers'
 * outputs, and to the routing weights that its output was multiplied by.
 */
function differentiateExpert(
  graph: Graph,
  { output, linears }: ReturnType<ExpertPass>,
  { rows, shares, gradient }: Record<"rows" | "shares" | "gradient", Operand>,
): { input: Operand; share: Operand; linears: ExpertGradients["linears"] } {
  const outputs = mapValues<string, LinearActivations, Operand>(linears, ({ output }) => output);
  const wanted = { rows, ...withPrefix("output.", outputs) };
  const results = gradients<string>(graph, [[output, graph.mul(gradient, shares)]], wanted);
  return {
    input: results.rows,
    share: graph.reduce("sum", graph.mul(output, gradient)),
    linears: mapValues(linears, ({ input }, name) => ({ input, gradient: results[`output.${name}`] })),
  };
}

/** Turns a matrix `[tokens, active]` into a column with a row for each slot. */
function bySlot(graph: Graph, x: Operand): Operand {
  return graph.reshape(graph.transpose(x), [-1, 1]);
}

/** The token that each row of a batch reads. Rows of padding read the first. */
function tokensOf({ slots }: Batch, tokens: number): number[] {
  return slots.map((slot) => slot === PADDING ? 0 : slot % tokens);
}

/** A batch's own rows of a matrix that has the rows of all batches. */
function rowsOfBatch({ backend }: ExpertPool, matrix: Tensor, { slots, firstRow }: Batch): Tensor {
  return backend.rows(matrix, firstRow, firstRow + slots.length);
}

/** Puts matrices above each other. A single one is not copied. */
function joinRows(graph: Graph, parts: readonly Operand[]): Operand {
  return parts.length === 1 ? parts[0] : graph.concat(parts, 0);
}

/** For each of the choices that a token makes, the rows of `matrix` that belong to all tokens' slots of that choice. */
function byChoice({ backend, site }: ExpertPool, graph: Graph, matrix: Tensor, rowOfSlot: Tensor): Operand[] {
  const [slots] = rowOfSlot.shape;
  const slotsOfChoices = spans(slots, slots / site.experts!.active);
  return slotsOfChoices.map((span) => graph.gather(matrix, backend.rows(rowOfSlot, ...span)));
}
