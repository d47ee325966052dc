/** The next-token loss at the head, as a `Loss` for the backward pass. */
import { range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { gradients } from "../../kernels/gradients.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { evaluate } from "../../kernels/transfer.ts";
import type { Model } from "../../models/decoder.ts";
import { type HeadPiece, headPieces, logitsAt, pieceLogits } from "../../models/head.ts";
import { readRows } from "../../models/read_tensors.ts";
import type { Spool } from "../../workflow/spool.ts";
import { type Loss, type WindowTensors, windowTensors } from "./pass.ts";

/** A softmax over the vocabulary, accumulated over the pieces of the head that have been read so far. */
interface PartialSoftmax {
  /** `[tokens, 1]`: ln Σ exp(logits). */
  readonly logNormalizers: WindowTensors;
  /** `[tokens, hidden]`: the gradient of that for the head's input. */
  readonly normalizerGradients: WindowTensors;
}

/**
 * The mean cross-entropy of the token ids `targets[window][position]`, as a function of the head's inputs. The head is
 * read once for all windows, a piece at a time, so the full logits never exist. `spool` holds the running sums.
 */
export function crossEntropy(
  backend: Backend,
  model: Model,
  spool: Spool,
  targets: readonly ArrayLike<number>[],
): Loss {
  const tokenCount = targets.length * targets[0].length;
  const softmax: PartialSoftmax = {
    logNormalizers: windowTensors(spool, "logNormalizers"),
    normalizerGradients: windowTensors(spool, "normalizerGradients"),
  };
  return async (headInputs, headGradients) => {
    for await (const piece of headPieces(backend, model)) {
      for (const window of range(targets.length)) await addPiece(backend, softmax, headInputs, window, piece);
    }
    let total = 0;
    for (const [window, tokenIds] of targets.entries()) {
      using loans = new DisposableStack();
      const hidden = loans.use(await headInputs.get(window)).tensor;
      const logNormalizers = loans.use(await softmax.logNormalizers.get(window)).tensor;
      const normalizerGradient = loans.use(await softmax.normalizerGradients.get(window)).tensor;
      const logits = await logitsAt(backend, model, hidden, tokenIds);
      total += (await backend.view(logNormalizers)).data.reduce((sum, value, t) => sum + value - logits[t], 0);

      const targetRows = loans.use(backend.upload(await readRows(model, "head.weight", tokenIds)));
      const targetLogits = loans.use(backend.upload({ data: logits, shape: [logits.length, 1] }));
      const gradient = await evaluate(backend, (graph) => {
        const targetGradient = logitGradient(graph, targetRows, targetLogits, model.decoder.logitCap);
        return graph.div(graph.sub(normalizerGradient, targetGradient), tokenCount);
      });
      loans.dispose();
      softmax.logNormalizers.drop(window);
      softmax.normalizerGradients.drop(window);
      await headGradients.put(window, gradient);
    }
    return total / tokenCount;
  };
}

/**
 * The gradient of each token's one logit for the head's input. It is that logit's row of the head. Under a soft cap, it
 * is multiplied by the slope of cap · tanh(x / cap), which is 1 − (logit / cap)².
 */
function logitGradient(graph: Graph, rows: Operand, logits: Operand, cap: number | undefined): Operand {
  if (!cap) return rows;
  const tanh = graph.div(logits, cap);
  return graph.mul(rows, graph.sub(1, graph.mul(tanh, tanh)));
}

/** Extends one window's softmax by a piece of the vocabulary. */
async function addPiece(
  backend: Backend,
  softmax: PartialSoftmax,
  headInputs: WindowTensors,
  window: number,
  piece: HeadPiece,
): Promise<void> {
  using loans = new DisposableStack();
  const borrow = async (tensors: WindowTensors): Promise<Operand> => loans.use(await tensors.get(window)).tensor;
  const hidden = await borrow(headInputs);
  const earlier = piece.start === 0
    ? undefined
    : { logNormalizer: await borrow(softmax.logNormalizers), gradient: await borrow(softmax.normalizerGradients) };
  const { logNormalizer, gradient } = await backend.run((graph) => {
    const ofPiece = graph.reduce("logSumExp", pieceLogits(graph, hidden, piece));
    const logNormalizer = earlier
      ? graph.reduce("logSumExp", graph.concat([earlier.logNormalizer, ofPiece], 1))
      : ofPiece;
    const probabilityOf = (part: Operand): Operand => graph.unary("exp", graph.sub(part, logNormalizer));
    const pieceGradient = gradients(graph, [[ofPiece, probabilityOf(ofPiece)]], { hidden }).hidden;
    if (!earlier) return { logNormalizer, gradient: pieceGradient };
    const rescaled = graph.mul(earlier.gradient, probabilityOf(earlier.logNormalizer));
    return { logNormalizer, gradient: graph.add(rescaled, pieceGradient) };
  });
  loans.dispose();
  await softmax.logNormalizers.put(window, logNormalizer);
  await softmax.normalizerGradients.put(window, gradient);
}
