/**
 * The forward and backward pass of a mixture of experts. Each expert computes only the tokens that are routed to it.
 */
import { type NdArray, range } from "../base/array.ts";
import { mapValues, underPrefix, withPrefix } from "../base/records.ts";
import { gradients } from "../kernels/gradients.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { uploadVector } from "../kernels/matrices.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";
import type { ExpertPool } from "./expert_pool.ts";
import { type Batch, PADDING, scheduleOf } from "./expert_schedule.ts";

/** What a linear layer read and gave in a forward pass, both with a row for each token. */
export interface LinearActivations {
  readonly input: Operand;
  readonly output: Operand;
}

/** Adds one expert's MLP on some `rows` to a graph. Gives its output, and the activations of its layers by name. */
export type ExpertPass = (
  graph: Graph,
  weights: Record<string, Tensor>,
  rows: Operand,
) => { output: Operand; linears: Record<string, LinearActivations> };

/** One expert in a backward pass. */
export interface ExpertGradients {
  readonly weights: Record<string, Tensor>;
  /** `[rows, 1]`: the position of each row's token in its window. A row of padding has −1, and gradients of zero. */
  readonly positions: Operand;
  /** For each linear layer by name, its input and the loss's gradient for its output. */
  readonly linears: Record<string, { readonly input: Operand; readonly gradient: Operand }>;
}

/** Gets to see the gradients inside each expert, which exist only while that expert's graph runs. */
export interface ExpertObserver {
  /** Adds to the graph whatever is to be computed from one expert's gradients. */
  observe(graph: Graph, expert: ExpertGradients): Record<string, Operand>;
  /** Receives what `observe` asked for. The tensors are disposed afterwards. */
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
  const { batches, rowOfSlot, maxRows } = scheduleOf(pool.site, chosen);

  using outputs = backend.zeros([maxRows, width]);
  for (const batch of batches) {
    using temporaries = new DisposableStack();
    const weights = await Array.fromAsync(batch.experts, (expert) => pool.weightsOf(expert, temporaries));
    using tokenOfRow = uploadVector(backend, tokensOf(batch, tokens));
    using results = await evaluate(backend, (graph) => {
      const parts = weights.map((expertWeights, i) => {
        const rows = graph.gather(input, equalPart(graph, tokenOfRow, i, weights.length));
        return pass(graph, expertWeights, rows).output;
      });
      return graph.concat(parts, 0);
    });
    await backend.copy(rowsOfBatch(pool, outputs, batch), results);
  }

  using rows = uploadVector(backend, rowOfSlot);
  return await evaluate(backend, (graph) => {
    const sharesBySlot = bySlot(graph, shares);
    return sumOverChoices(
      graph,
      pool,
      (ofChoice) => graph.mul(graph.gather(outputs, ofChoice(rows)), ofChoice(sharesBySlot)),
    );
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
  const { batches, rowOfSlot, maxRows } = scheduleOf(pool.site, chosen);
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
    const weights = await Array.fromAsync(batch.experts, (expert) => pool.weightsOf(expert, temporaries));
    using slotOfRow = uploadVector(backend, batch.slots.map((slot) => slot === PADDING ? emptySlot : slot));
    using positionOfRow = uploadVector(backend, batch.slots.map((slot) => slot === PADDING ? -1 : slot % tokens));
    using tokenOfRow = uploadVector(backend, tokensOf(batch, tokens));
    using results = await backend.run<string>((graph) => {
      const parts = weights.map((expertWeights, i) => {
        const ofExpert = (x: Operand): Operand => equalPart(graph, x, i, weights.length);
        const rows = graph.gather(input, ofExpert(tokenOfRow));
        const { linears, ...part } = differentiateExpert(graph, pass(graph, expertWeights, rows), {
          rows,
          shares: graph.gather(sharesBySlot, ofExpert(slotOfRow)),
          gradient: graph.gather(outputGradient, ofExpert(tokenOfRow)),
        });
        const positions = graph.reshape(ofExpert(positionOfRow), [-1, 1]);
        const observed = observer?.observe(graph, { weights: expertWeights, positions, linears });
        return { ...part, observed: withPrefix(`${i}.`, observed ?? {}) };
      });
      return {
        input: graph.concat(parts.map(({ input }) => input), 0),
        share: graph.concat(parts.map(({ share }) => share), 0),
        ...Object.assign({}, ...parts.map(({ observed }) => observed)),
      };
    });
    await backend.copy(rowsOfBatch(pool, inputGradients, batch), results.input);
    await backend.copy(rowsOfBatch(pool, shareGradients, batch), results.share);
    for (const [i, expert] of batch.experts.entries()) await observer?.collect(expert, underPrefix(`${i}.`, results));
  }

  using rows = uploadVector(backend, rowOfSlot);
  return await evaluate(backend, (graph) => {
    const inputGradient = sumOverChoices(graph, pool, (ofChoice) => graph.gather(inputGradients, ofChoice(rows)));
    const shareGradient = graph.transpose(graph.reshape(graph.gather(shareGradients, rows), [-1, tokens]));
    return graph.concat([inputGradient, shareGradient], 1);
  });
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

/** Cuts the rows of `x` into `count` equal parts, and gives the one with that `index`. */
function equalPart(graph: Graph, x: Operand, index: number, count: number): Operand {
  const rows = x.shape[0] / count;
  return graph.slice(x, 0, index * rows, (index + 1) * rows);
}

/**
 * Sums a `term` over the choices that each token makes. `ofChoice` cuts a tensor with a row for each slot down to one
 * choice.
 */
function sumOverChoices(
  graph: Graph,
  { site }: ExpertPool,
  term: (ofChoice: (x: Operand) => Operand) => Operand,
): Operand {
  const { active } = site.experts!;
  const terms = range(active).map((choice) => term((x) => equalPart(graph, x, choice, active)));
  return terms.reduce((sum, next) => graph.add(sum, next));
}
