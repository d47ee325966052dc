/** Folds R1 and R2 into a block's weights inside a graph, so that the loss has gradients for both matrices. */
import type { NdArray } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { isTensor } from "../../../kernels/tensor.ts";
import type { BlockWeights } from "../../../models/block.ts";
import type { Model } from "../../../models/decoder.ts";
import { attentionIn, linearsOf, type Site, sitesProducedBy, writersOf } from "../../../models/sites.ts";
import { FoldPlan } from "../../../models/transforms/fold_plan.ts";
import { centring } from "../../../models/transforms/rotation_transform.ts";
import type { Recipe } from "../../recipe.ts";

/** Which of the Hadamard transforms R3 and R4 the model gets, and the seed of R4's random signs. */
export type HadamardOptions = Pick<Recipe, "onlineHadamards" | "seed">;

/**
 * Returns a block's tensors with everything folded in that does not depend on R1 and R2. That is the gains of the
 * norms, R3 and R4. In a model with LayerNorm, the layers that write to the residual stream also get a mean of zero,
 * which makes LayerNorm equal to RMSNorm.
 */
export async function rotatableBlock(
  backend: Backend,
  model: Model,
  layer: number,
  { onlineHadamards, seed }: HadamardOptions,
): Promise<Record<string, NdArray>> {
  const { decoder } = model;
  const plan = await FoldPlan.of(model, layer);
  plan.absorbNorms();
  if (decoder.norm === "layer") {
    for (const linear of writersOf(plan.sites)) plan.folds[linear].outputs.push(centring(decoder.hidden));
  }
  if (onlineHadamards.r3) plan.hadamardOnKeys();
  if (onlineHadamards.r4) plan.addR4AndScales(new Random(seed, `r4.${layer}`));
  using resources = new DisposableStack();
  const folded = await plan.apply(backend, resources);
  const arrays: Record<string, NdArray> = {};
  for (const [name, tensor] of Object.entries(folded)) {
    arrays[name] = isTensor(tensor) ? await backend.download(tensor) : tensor;
  }
  return arrays;
}

/** Cuts the last axis of `x` into vectors as wide as `rotation`, such as heads, and multiplies each by `rotation`. */
export function rotateVectors(graph: Graph, x: Operand, rotation: Operand): Operand {
  const rows = graph.reshape(x, [-1, rotation.shape[0]]);
  return graph.reshape(graph.matmul(rows, rotation, { transposeB: true }), x.shape);
}

/** Folds R1 and R2 into the `weights` of a `rotatableBlock`. Returns only the tensors that they change. */
export function rotateBlock(
  graph: Graph,
  sites: readonly Site[],
  weights: BlockWeights,
  r1: Operand,
  r2: Operand,
): Record<string, Operand> {
  const rotated: Record<string, Operand> = {};
  // A tensor that the block lacks, such as a bias, is skipped. The weights of v and o are rotated twice.
  const update = (name: string, rotate: (tensor: Operand) => Operand): void => {
    if (name in weights) rotated[name] = rotate(rotated[name] ?? weights[name]);
  };

  // The layers that read the residual stream undo R1.
  for (const linear of linearsOf(...sitesProducedBy("norm", sites))) {
    update(`${linear}.weight`, (weight) => rotateVectors(graph, weight, r1));
  }

  // The value projection applies R2 to each head, and the output projection undoes it.
  const attentionSite = attentionIn(sites)!;
  const { value } = attentionSite.producer;
  update(`${value}.weight`, (weight) => graph.transpose(rotateVectors(graph, graph.transpose(weight), r2)));
  update(`${value}.bias`, (bias) => rotateVectors(graph, bias, r2));
  for (const linear of linearsOf(attentionSite)) {
    update(`${linear}.weight`, (weight) => rotateVectors(graph, weight, r2));
  }

  // The layers that write to the residual stream apply R1.
  for (const linear of writersOf(sites)) {
    update(`${linear}.weight`, (weight) => graph.matmul(r1, weight));
    update(`${linear}.bias`, (bias) => rotateVectors(graph, bias, r1));
  }
  return rotated;
}
