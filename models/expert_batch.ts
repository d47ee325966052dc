/** Brings the weights of a scheduled batch of experts into a graph. */
import { range } from "../base/array.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { uploadVector } from "../kernels/matrices.ts";
import type { Tensor } from "../kernels/tensor.ts";
import type { ExpertPool } from "./expert_pool.ts";
import type { Batch } from "./expert_schedule.ts";
import type { ExpertStack } from "./expert_stack.ts";

/** The experts that one pass through an MLP computes: a single one, or members of a stack, each on its own rows. */
export interface ExpertGroup {
  /** Their weights, with the rows of one expert after those of the one before. */
  readonly weights: Record<string, Tensor>;
  /** Sums the rows of `x` that belong to each expert. The result has a row for each expert in `weights`. */
  sumByExpert(x: Operand): Operand;
  /** Takes a row for each expert, and gives each of the group's rows that of its own expert. */
  spread(x: Operand): Operand;
}

/** A group's part of a batch. */
export interface BatchPart extends ExpertGroup {
  /** The weights as the forward pass of one expert takes them. */
  readonly operands: Record<string, Operand>;
  /** Cuts a tensor with a row for each of the batch's rows down to the group's. */
  ownRows(x: Operand): Operand;
}

/** Loads what a batch needs until `temporaries` are disposed. The result gives its parts, in the order of their rows. */
export async function openBatch(
  pool: ExpertPool,
  batch: Batch,
  temporaries: DisposableStack,
): Promise<(graph: Graph) => BatchPart[]> {
  if (batch.stack) return openStack(pool.backend, batch, batch.stack, temporaries);
  const weightsByExpert = await Array.fromAsync(batch.experts, (expert) => pool.weightsOf(expert, temporaries));
  const rows = batch.slots.length / batch.experts.length;
  return (graph) =>
    weightsByExpert.map((weights, i) => ({
      weights,
      operands: weights,
      ownRows: (x) => graph.slice(x, 0, i * rows, (i + 1) * rows),
      sumByExpert: (x) => graph.reduce("sum", x, 0),
      spread: (x) => x,
    }));
}

function openStack(
  backend: Backend,
  { experts, slots }: Batch,
  stack: ExpertStack,
  temporaries: DisposableStack,
): (graph: Graph) => BatchPart[] {
  const upload = (values: number[]): Tensor => temporaries.use(uploadVector(backend, values));
  const members = experts.map((expert) => stack.memberOf(expert)!);
  const runLength = slots.length / experts.length;
  const memberOfRun = upload(members);
  // Most passes need neither of these two.
  let memberOfRow: Tensor | undefined;
  let membership: Operand | undefined;
  const rowMembers = (): Tensor => memberOfRow ??= upload(slots.map((_, row) => members[Math.floor(row / runLength)]));
  return (graph) => {
    const spread = (x: Operand): Operand => graph.gather(x, rowMembers());
    const sumByExpert = (x: Operand): Operand => {
      membership ??= isEqual(graph, graph.reshape(upload(range(stack.capacity)), [-1, 1]), rowMembers());
      return graph.matmul(membership, x);
    };
    const operands = mapValues<string, Tensor, Operand>(
      stack.tensors,
      (tensor, name) =>
        name.endsWith(".bias")
          ? spread(graph.reshape(tensor, [stack.capacity, -1]))
          : graph.choice(tensor, stack.capacity, memberOfRun),
    );
    return [{ weights: stack.tensors, operands, ownRows: (x) => x, sumByExpert, spread }];
  };
}

/** 1 where two whole numbers are equal, and otherwise 0. */
function isEqual(graph: Graph, a: Operand, b: Operand): Operand {
  return graph.binary("less", graph.unary("abs", graph.sub(a, b)), 0.5);
}
