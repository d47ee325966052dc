import type { NdArray } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { compute } from "../../kernels/transfer.ts";
import { applyTransform, type Transform } from "./transform.ts";

/** A linear layer, or some of its rows, in host memory. */
export interface Layer {
  /** The weight `[out, in]`. */
  readonly weight: NdArray;
  readonly bias?: NdArray;
}

/** The transforms to fold into one linear layer. */
export interface Folds {
  /**
   * Changes of the layer's input that it must undo. Each is given by the map from the new input x′ back to the old one,
   * x = Mᵀ x′ + shift. Folding it adds W · shift to the bias, and then applies M to each row of W. For a rotated input,
   * M is the rotation itself. For a norm that is absorbed, M is its gain and the shift is its bias.
   */
  readonly inputs?: readonly Transform[];
  /** Transforms that the layer must apply to its output. */
  readonly outputs?: readonly Transform[];
  /** A permutation of the weight's columns, applied after the transforms: new column i is old column `columns[i]`. */
  readonly columns?: NdArray;
  /** A permutation of the weight's rows and of the bias, in the same form. */
  readonly rows?: NdArray;
}

/** Returns the layer that takes the changed input and gives the transformed output. */
export async function foldLayer(backend: Backend, layer: Layer, folds: Folds): Promise<Layer> {
  const { weight, bias } = await compute(
    backend,
    (graph, upload) => foldInGraph(graph, upload, upload(layer.weight), layer.bias, folds),
  );
  return { weight, bias };
}

/**
 * Does what `foldLayer` does for a weight that is on the device. The new weight stays there, and the bias is
 * downloaded.
 */
export async function foldOnDevice(
  backend: Backend,
  weight: Tensor,
  bias: NdArray | undefined,
  folds: Folds,
): Promise<{ weight: Tensor; bias?: NdArray }> {
  using temporaries = new DisposableStack();
  const upload = (array: NdArray): Tensor => temporaries.use(backend.upload(array));
  const results = await backend.run((graph) => foldInGraph(graph, upload, weight, bias, folds));
  if (!results.bias) return { weight: results.weight };
  temporaries.use(results.bias);
  return { weight: results.weight, bias: await backend.download(results.bias) };
}

/** Adds the folding to a graph, and returns the new `weight` and, if the layer has or gains one, its `bias`. */
function foldInGraph(
  graph: Graph,
  upload: (array: NdArray) => Tensor,
  weight: Operand,
  originalBias: NdArray | undefined,
  { inputs = [], outputs = [], columns, rows }: Folds,
): Record<string, Operand> {
  const transformRows = (x: Operand, parts: Transform): Operand =>
    applyTransform(graph, x, mapValues({ ...parts }, upload));
  const uploadAsRow = (vector: NdArray): Operand => graph.reshape(upload(vector), [1, -1]);

  let bias = originalBias ? uploadAsRow(originalBias) : undefined;
  for (const { shift, ...linearPart } of inputs) {
    if (shift) {
      const outputShift = graph.matmul(uploadAsRow(shift), weight, { transposeB: true });
      bias = bias ? graph.add(bias, outputShift) : outputShift;
    }
    weight = transformRows(weight, linearPart);
  }
  if (outputs.length > 0 || columns) {
    // A transform of the outputs acts on each column of the weight, which the transpose makes a row.
    weight = graph.transpose(weight);
    for (const { shift, ...linearPart } of outputs) {
      if (shift) bias = graph.sub(bias ?? 0, uploadAsRow(shift));
      weight = transformRows(weight, linearPart);
      if (bias) bias = transformRows(bias, linearPart);
    }
    if (columns) weight = graph.gather(weight, upload(columns));
    weight = graph.transpose(weight);
  }
  if (rows) {
    const order = upload(rows);
    weight = graph.gather(weight, order);
    if (bias) bias = graph.gather(graph.reshape(bias, [-1, 1]), order);
  }
  return bias ? { weight, bias: graph.reshape(bias, [-1]) } : { weight };
}
