import { range } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { gradients } from "../kernels/gradients.ts";
import { evaluate } from "../kernels/transfer.ts";
import type { Model } from "../models/decoder.ts";
import { type HeadPiece, headPieces, logitsAt, pieceLogits } from "../models/head.ts";
import { readRows } from "../models/network.ts";
import type { Spool } from "../workflow/spool.ts";

type TensorStore = Pick<Spool, "put" | "get">;

/**
 * The mean of −ln p(`targets[i][t]`), given the head's inputs `[tokens, hidden]` on the shelf as "hidden" i. Leaves the
 * gradient for each as "cotangent" i. The head is read once, and the logits exist only in pieces.
 */
export async function headGradient(
  backend: Backend,
  model: Model,
  shelf: TensorStore,
  targets: readonly ArrayLike<number>[],
): Promise<number> {
  for await (const piece of headPieces(backend, model)) {
    for (const index of range(targets.length)) await addPiece(backend, shelf, index, piece);
  }
  const count = targets.length * targets[0].length;
  let loss = 0;
  for (const [index, words] of targets.entries()) {
    using hidden = await shelf.get("hidden", index);
    using normalizers = await shelf.get("normalizers", index);
    using expected = await shelf.get("expected", index);
    const logits = await logitsAt(backend, model, hidden.tensor, words);
    loss += (await backend.view(normalizers.tensor)).data.reduce((sum, value, t) => sum + value - logits[t], 0);
    using rows = backend.upload(await readRows(model, "head.weight", words));
    const cotangent = await evaluate(backend, (graph) => graph.div(graph.sub(expected.tensor, rows), count));
    await shelf.put("cotangent", index, cotangent);
  }
  return loss / count;
}

/** Extends "normalizers", ln Σ exp(logits) over the words so far, and "expected", their gradient, by one piece. */
async function addPiece(backend: Backend, shelf: TensorStore, index: number, piece: HeadPiece): Promise<void> {
  using loans = new DisposableStack();
  const names = piece.start > 0 ? ["hidden", "normalizers", "expected"] : ["hidden"];
  const [hidden, earlier, ofEarlier] = await Array.fromAsync(
    names,
    async (name) => loans.use(await shelf.get(name, index)).tensor,
  );
  const { normalizers, expected } = await backend.run((graph) => {
    const part = graph.reduce("logSumExp", pieceLogits(graph, hidden, piece));
    const normalizers = earlier ? graph.reduce("logSumExp", graph.concat([earlier, part], 1)) : part;
    const share = graph.unary("exp", graph.sub(part, normalizers));
    const own = gradients(graph, [[part, share]], { hidden }).hidden;
    const before = earlier && graph.mul(ofEarlier, graph.unary("exp", graph.sub(earlier, normalizers)));
    return { normalizers, expected: before ? graph.add(before, own) : own };
  });
  loans.dispose();
  await shelf.put("normalizers", index, normalizers);
  await shelf.put("expected", index, expected);
}
