/**
 * The forward and backward pass of a mixture of experts. Each expert computes only the tokens that are routed to it.
 */
import { type NdArray, range } from "../base/array.ts";
import { mapValues, underPrefix, withPrefix } from "../base/records.ts";
import { gradients } from "../kernels/gradients.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { uploadVector } from "../kernels/matrices.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { downloadAll, evaluate } from "../kernels/transfer.ts";
import { expertBatch, type ExpertPool } from "./expert_pool.ts";
import { paddedRows, route, routerGradient, type Routing } from "./routing.ts";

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

/** The router's `logits` `[tokens, experts]`, and in some families a factor for each expert. */
export type RouterOutput = { readonly logits: Tensor; readonly scales?: Tensor };

/** Experts that are computed in one graph. Each has the same number of rows, and they follow each other. */
interface Batch {
  readonly experts: readonly number[];
  /** For each row, the slot of the `Routing` that it computes, or `PADDING`. */
  readonly slots: readonly number[];
  /** Where these rows start among the rows of all batches. */
  readonly firstRow: number;
}

const PADDING = -1;

/** The order in which the experts are computed for one routing. */
interface Schedule {
  readonly batches: readonly Batch[];
  /** For each slot, its row among the rows of all batches. */
  readonly rowOfSlot: Float32Array;
  /** At least the number of those rows. It is the same for any routing, so that graphs over all rows compile once. */
  readonly maxRows: number;
}

/** For each row of `input`, the weighted sum of the outputs of the experts that the router chooses for it. */
export async function runExperts(
  pool: ExpertPool,
  pass: ExpertPass,
  input: Tensor,
  router: RouterOutput,
): Promise<Tensor> {
  const { backend } = pool;
  const [tokens, width] = input.shape;
  const { routing, batches, rowOfSlot, maxRows } = await routeTokens(pool, router, tokens);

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
  using shares = backend.upload({ data: routing.shares, shape: [routing.shares.length, 1] });
  return await evaluate(
    backend,
    (graph) =>
      sumOverChoices(graph, pool, (ofChoice) => graph.mul(graph.gather(outputs, ofChoice(rows)), ofChoice(shares))),
  );
}

/**
 * The backward pass of `runExperts`, given the loss's gradient for its result. Returns the gradients for `input` and
 * for the router's logits, side by side.
 */
export async function expertGradients(
  pool: ExpertPool,
  pass: ExpertPass,
  input: Tensor,
  router: RouterOutput,
  outputGradient: Tensor,
  observer?: ExpertObserver,
): Promise<Tensor> {
  const { backend } = pool;
  const experts = pool.site.experts!;
  const [tokens, width] = input.shape;
  const { logits, routing, batches, rowOfSlot, maxRows } = await routeTokens(pool, router, tokens);

  using inputGradients = backend.zeros([maxRows, width]);
  using logShareGradients = backend.zeros([maxRows, 1]);
  for (const batch of batches) {
    using temporaries = new DisposableStack();
    const weights = await Array.fromAsync(batch.experts, (expert) => pool.weightsOf(expert, temporaries));
    const column = (valueOf: (slot: number) => number): Tensor =>
      temporaries.use(
        backend.upload({ data: Float32Array.from(batch.slots, valueOf), shape: [batch.slots.length, 1] }),
      );
    const shares = column((slot) => slot === PADDING ? 0 : routing.shares[slot]);
    const positions = column((slot) => slot === PADDING ? -1 : slot % tokens);
    using tokenOfRow = uploadVector(backend, tokensOf(batch, tokens));
    using results = await backend.run<string>((graph) => {
      const parts = weights.map((expertWeights, i) => {
        const ofExpert = (x: Operand): Operand => equalPart(graph, x, i, weights.length);
        const rows = graph.gather(input, ofExpert(tokenOfRow));
        const gradient = graph.mul(graph.gather(outputGradient, ofExpert(tokenOfRow)), ofExpert(shares));
        const { linears, ...part } = differentiateExpert(graph, pass(graph, expertWeights, rows), rows, gradient);
        const observed = observer?.observe(graph, { weights: expertWeights, positions: ofExpert(positions), linears });
        return { ...part, observed: withPrefix(`${i}.`, observed ?? {}) };
      });
      return {
        input: graph.concat(parts.map(({ input }) => input), 0),
        logShare: graph.concat(parts.map(({ logShare }) => logShare), 0),
        ...Object.assign({}, ...parts.map(({ observed }) => observed)),
      };
    });
    await backend.copy(rowsOfBatch(pool, inputGradients, batch), results.input);
    await backend.copy(rowsOfBatch(pool, logShareGradients, batch), results.logShare);
    for (const [i, expert] of batch.experts.entries()) await observer?.collect(expert, underPrefix(`${i}.`, results));
  }

  const byRow = await backend.view(logShareGradients);
  using logitGradient = backend.upload(routerGradient(experts, logits, rowOfSlot.map((row) => byRow.data[row])));
  using rows = uploadVector(backend, rowOfSlot);
  return await evaluate(backend, (graph) => {
    const inputGradient = sumOverChoices(graph, pool, (ofChoice) => graph.gather(inputGradients, ofChoice(rows)));
    return graph.concat([inputGradient, logitGradient], 1);
  });
}

/**
 * Takes the `gradient` of one expert's output back to its `input` rows, to its layers' outputs, and to the logarithm of
 * each row's routing weight.
 */
function differentiateExpert(
  graph: Graph,
  { output, linears }: ReturnType<ExpertPass>,
  rows: Operand,
  gradient: Operand,
): { input: Operand; logShare: Operand; linears: ExpertGradients["linears"] } {
  const outputs = mapValues<string, LinearActivations, Operand>(linears, ({ output }) => output);
  const results = gradients<string>(graph, [[output, gradient]], { rows, ...withPrefix("output.", outputs) });
  return {
    input: results.rows,
    logShare: graph.reduce("sum", graph.mul(output, gradient)),
    linears: mapValues(linears, ({ input }, name) => ({ input, gradient: results[`output.${name}`] })),
  };
}

/** Reads the router's output back from the device, sends each token to its experts, and schedules them. */
async function routeTokens(
  pool: ExpertPool,
  router: RouterOutput,
  tokens: number,
): Promise<Schedule & { logits: NdArray; routing: Routing }> {
  const { logits, scales } = await downloadAll<string>(pool.backend, router);
  const routing = route(pool.site.experts!, logits, scales);
  return { logits, routing, ...scheduleOf(pool, routing, tokens) };
}

/**
 * Groups the experts that have tokens into batches. The experts of a batch have the same number of rows after padding.
 */
function scheduleOf({ site }: ExpertPool, { slots, shares }: Routing, tokens: number): Schedule {
  const { count } = site.experts!;
  const busy = range(count).filter((expert) => slots[expert].length > 0);
  const batches: Batch[] = [];
  const rowOfSlot = new Float32Array(shares.length);
  let firstRow = 0;
  for (const [rows, waiting] of Map.groupBy(busy, (expert) => paddedRows(slots[expert].length, tokens))) {
    while (waiting.length > 0) {
      const size = Math.min(expertBatch(site), 2 ** Math.floor(Math.log2(waiting.length)));
      const experts = waiting.splice(0, size);
      const batchSlots = experts.flatMap((expert) => range(rows).map((row) => slots[expert][row] ?? PADDING));
      for (const [row, slot] of batchSlots.entries()) {
        if (slot !== PADDING) rowOfSlot[slot] = firstRow + row;
      }
      batches.push({ experts, slots: batchSlots, firstRow });
      firstRow += batchSlots.length;
    }
  }
  // `paddedRows` adds at most a quarter or 15 rows to an expert, and never gives it more rows than there are tokens.
  const maxRows = Math.min(Math.ceil(1.25 * shares.length) + 15 * count, tokens * Math.min(count, shares.length));
  return { batches, rowOfSlot, maxRows };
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
  term: (ofChoice: (bySlot: Operand) => Operand) => Operand,
): Operand {
  const { active } = site.experts!;
  const terms = range(active).map((choice) => term((bySlot) => equalPart(graph, bySlot, choice, active)));
  return terms.reduce((sum, next) => graph.add(sum, next));
}
