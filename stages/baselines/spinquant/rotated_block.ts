/** A block whose R1 and R2 are dense matrices in a graph, so that they have gradients. */
import type { NdArray } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { isTensor } from "../../../kernels/tensor.ts";
import type { BlockWeights } from "../../../models/block.ts";
import type { Model } from "../../../models/decoder.ts";
import { attentionIn, linearsOf, madeBy, type Site, writersOf } from "../../../models/sites.ts";
import { FoldPlan } from "../../../models/transforms/fold_plan.ts";
import { centring } from "../../../models/transforms/rotation_transform.ts";

/** The run-time Hadamard transforms, as `--online` names them, and the seed of R4's signs. */
export interface Online {
  readonly online: string;
  readonly seed: number;
}

/** A block's tensors with all folded in but R1 and R2: its norms, the centring of its outputs, R3 and R4. */
export async function rotatableBlock(
  backend: Backend,
  model: Model,
  layer: number,
  { online, seed }: Online,
): Promise<Record<string, NdArray>> {
  const { decoder } = model;
  const plan = await FoldPlan.of(model, layer);
  plan.absorbNorms();
  if (decoder.norm === "layer") {
    for (const linear of writersOf(plan.sites)) plan.folds[linear].outputs.push(centring(decoder.hidden));
  }
  if (online.includes("r3")) plan.hadamardOnKeys();
  if (online.includes("r4")) plan.hadamardOnProducts(new Random(seed, `r4.${layer}`));
  using held = new DisposableStack();
  const arrays: Record<string, NdArray> = {};
  for (const [name, tensor] of Object.entries(await plan.apply(backend, held))) {
    arrays[name] = isTensor(tensor) ? await backend.download(tensor) : tensor;
  }
  return arrays;
}

/** Rotates `x`, whose last axis is cut into vectors of the size of `rotation`. */
export function rotateVectors(graph: Graph, x: Operand, rotation: Operand): Operand {
  const rows = graph.reshape(x, [-1, rotation.shape[0]]);
  return graph.reshape(graph.matmul(rows, rotation, { transposeB: true }), x.shape);
}

/** The tensors of a `rotatableBlock` that R1 and R2 change. */
export function rotateBlock(
  graph: Graph,
  sites: readonly Site[],
  weights: BlockWeights,
  r1: Operand,
  r2: Operand,
): Record<string, Operand> {
  const changed: Record<string, Operand> = {};
  const change = (name: string, how: (x: Operand) => Operand): void => {
    if (name in weights) changed[name] = how(changed[name] ?? weights[name]);
  };
  for (const linear of linearsOf(...madeBy("norm", sites))) {
    change(`${linear}.weight`, (w) => rotateVectors(graph, w, r1));
  }
  const heads = attentionIn(sites)!;
  change(`${heads.producer.value}.weight`, (w) => graph.transpose(rotateVectors(graph, graph.transpose(w), r2)));
  change(`${heads.producer.value}.bias`, (bias) => rotateVectors(graph, bias, r2));
  for (const linear of linearsOf(heads)) change(`${linear}.weight`, (w) => rotateVectors(graph, w, r2));
  for (const linear of writersOf(sites)) {
    change(`${linear}.weight`, (w) => graph.matmul(r1, w));
    change(`${linear}.bias`, (bias) => rotateVectors(graph, bias, r1));
  }
  return changed;
}
