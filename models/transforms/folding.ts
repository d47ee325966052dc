import type { NdArray } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { compute } from "../../kernels/transfer.ts";
import { applyTransform, type Transform } from "./transform.ts";

/** A linear layer, or some of its rows. */
export interface Layer {
  /** `[out, in]` */
  readonly weight: NdArray;
  readonly bias?: NdArray;
}

/** What to fold into a linear layer. */
export interface Folds {
  /**
   * Changes of the input, each given by its way back, x = Mᵀ x′ + shift: W · shift joins the bias, and then each row of
   * W goes through M. For a rotation, M is the rotation itself. For a norm, it is the gain, and the shift is its bias.
   */
  readonly inputs?: readonly Transform[];
  /** Transforms of the output. */
  readonly outputs?: readonly Transform[];
  /** After all those, the old place of each of the weight's columns, and of each of its rows. */
  readonly columns?: NdArray;
  readonly rows?: NdArray;
}

/** The layer that takes the changed input and gives the transformed output. */
export async function foldLayer(backend: Backend, layer: Layer, folds: Folds): Promise<Layer> {
  const { weight, bias } = await compute(
    backend,
    (graph, put) => folded(graph, put, put(layer.weight), layer.bias, folds),
  );
  return { weight, bias };
}

/** `foldLayer` for a weight that is on the device, where the result stays. */
export async function foldOnDevice(
  backend: Backend,
  weight: Tensor,
  bias: NdArray | undefined,
  folds: Folds,
): Promise<{ weight: Tensor; bias?: NdArray }> {
  using uploads = new DisposableStack();
  const results = await backend.run((graph) =>
    folded(graph, (array) => uploads.use(backend.upload(array)), weight, bias, folds)
  );
  return { weight: results.weight, ...(results.bias && { bias: await backend.download(uploads.use(results.bias)) }) };
}

function folded(
  graph: Graph,
  put: (array: NdArray) => Tensor,
  weight: Operand,
  givenBias: NdArray | undefined,
  { inputs = [], outputs = [], columns, rows }: Folds,
): Record<string, Operand> {
  const transform = (x: Operand, parts: Transform): Operand => applyTransform(graph, x, mapValues({ ...parts }, put));
  let bias: Operand | undefined = givenBias && graph.reshape(put(givenBias), [1, -1]);
  for (const { shift, ...back } of inputs) {
    if (shift) {
      const moved = graph.matmul(graph.reshape(put(shift), [1, -1]), weight, { transposeB: true });
      bias = bias ? graph.add(bias, moved) : moved;
    }
    weight = transform(weight, back);
  }
  if (outputs.length > 0 || columns) {
    weight = graph.transpose(weight);
    for (const { shift, ...linear } of outputs) {
      const lowered = shift && graph.reshape(put(shift), [1, -1]);
      if (lowered) bias = graph.sub(bias ?? 0, lowered);
      [weight, bias] = [transform(weight, linear), bias && transform(bias, linear)];
    }
    weight = graph.transpose(columns ? graph.gather(weight, put(columns)) : weight);
  }
  if (rows) {
    const order = put(rows);
    [weight, bias] = [graph.gather(weight, order), bias && graph.gather(graph.reshape(bias, [-1, 1]), order)];
  }
  return { weight, ...(bias && { bias: graph.reshape(bias, [-1]) }) };
}
