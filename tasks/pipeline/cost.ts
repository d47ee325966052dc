import { sizeOf, sumOf } from "../../base/array.ts";
import { type Decoder, linearTensor, type Model, sitesByBlock } from "../../models/decoder.ts";
import type { Grid } from "../../models/grids/grid.ts";
import { typeOf, type TypesByTensor } from "../../models/grids/allocation.ts";
import type { TensorTypes } from "../../models/grids/served/format.ts";
import { cachedKeys } from "../../models/mixers/attention.ts";
import { linearShapes, linearsOf, perTokenSites, type Site, withExpertSites } from "../../models/sites.ts";
import { activeWeights, linearWeights } from "../../models/sizes.ts";
import { outputPlace } from "../../models/transforms/output_balance.ts";
import { unfoldedTransforms } from "../../models/transforms/places.ts";
import { openFolded } from "../../stages/fold/artifact.ts";
import { tensorTypesOf } from "../../stages/recipe.ts";
import type { Run } from "../../stages/run.ts";
import type { Artifact } from "../../workflow/store.ts";

/** What a quantized model costs to store and to run. */
export interface Cost {
  /**
   * The bits of the model's files, divided by the number of the original's weights. A run that neither writes files nor
   * has a served format has `linearBitsPerWeight` here.
   */
  readonly bitsPerWeight: number;
  /** The mean over the blocks' linear layers. A scale counts as 16 bits, and a zero point as one more code. */
  readonly linearBitsPerWeight: number;
  /** The parts of each transform that runs at inference, by its place in a block. */
  readonly transforms: Record<string, string[]>;
  /**
   * The multiplications of those transforms, as a share of those in the blocks' linear layers. A Hadamard transform's
   * butterflies only add, and its core counts as a dense product. The squares that `--clip-tails` sums count too.
   */
  readonly extraMultiplications: number;
  /** A sentence for each transform that does not fold into this model, if there is any. */
  readonly unfolded?: string[];
  /** Why a GGUF file has llama.cpp's own types, if that is because an earlier release printed the options. */
  readonly unmeasured?: string;
}

/**
 * The parts that a transform at inference may have, by the last name of their tensor. Each has a label, and takes a
 * number of multiplications for each channel, which follows from that tensor's shape.
 */
const TRANSFORM_PARTS: Record<string, { label: string; multiplications(shape: readonly number[]): number }> = {
  centre: { label: "mean before RoPE", multiplications: (shape) => shape[1] + 2 },
  shift: { label: "shift", multiplications: () => 0 },
  scale: { label: "diagonal", multiplications: () => 1 },
  mix: { label: "matrix per head", multiplications: (shape) => shape[1] },
  blocks: { label: "block Hadamard", multiplications: (shape) => shape[0] },
  core: { label: "Hadamard", multiplications: (shape) => shape[0] },
  read: { label: "low rank", multiplications: (shape) => 2 * shape[0] },
};

/** The cost of the model that `fold` made, or of the user's own. `types` are those of a GGUF file's tensors. */
export async function costOf(run: Run, fold?: Artifact, rotated = false, types?: TypesByTensor): Promise<Cost> {
  const { scheme, weightFormat, onlineHadamards, balance } = run.recipe;
  using folded = fold && await openFolded(fold);
  const model = folded ?? run.model;
  const { transforms, multiplications } = onlineTransformsOf(model);
  const squares = scheme.clipStdDevs ? tailClippingSquares(model.decoder) : 0;
  const linearBitsPerWeight = types
    ? allocatedBitsPerWeight(model, types, tensorTypesOf(run.recipe)!)
    : bitsPerWeight(model, weightFormat?.grid);
  const cost: { -readonly [Field in keyof Cost]: Cost[Field] } = {
    bitsPerWeight: linearBitsPerWeight,
    linearBitsPerWeight,
    transforms,
    extraMultiplications: (multiplications + squares) / activeWeights(model.decoder),
  };
  const unfolded = unfoldedTransforms(model.decoder, onlineHadamards, { rotated, balanced: balance.mode !== "off" });
  if (unfolded.length > 0) cost.unfolded = unfolded;
  if (types && weightFormat?.kind === "served" && weightFormat.whyUnmeasured) {
    cost.unmeasured = weightFormat.whyUnmeasured;
  }
  return cost;
}

/** Says how many bits a weight takes, and of which weights that holds if it is not all of them. */
export function describeBits({ bitsPerWeight, linearBitsPerWeight }: Cost): string {
  const scope = bitsPerWeight === linearBitsPerWeight ? " in the blocks' linear layers" : "";
  return `${bitsPerWeight.toFixed(2)} bits per weight${scope}`;
}

/** Finds a model's transforms at inference among its tensors, and counts their multiplications for one token. */
function onlineTransformsOf({ decoder, shapes }: Model): Pick<Cost, "transforms"> & { multiplications: number } {
  const transforms: Cost["transforms"] = {};
  let multiplications = 0;
  for (const [layer, sites] of sitesByBlock(decoder).entries()) {
    for (const [place, channels] of sites.flatMap(channelsByPlace)) {
      for (const [name, part] of Object.entries(TRANSFORM_PARTS)) {
        const shape = shapes.get(`blocks.${layer}.online.${place}.${name}`);
        if (!shape) continue;
        transforms[place] ??= [];
        if (!transforms[place].includes(part.label)) transforms[place].push(part.label);
        multiplications += channels * part.multiplications(shape);
      }
    }
    for (const place of linearsOf(...sites).map(outputPlace)) {
      const shape = shapes.get(`blocks.${layer}.online.${place}.scale`);
      if (!shape) continue;
      transforms[place] = [TRANSFORM_PARTS.core.label, TRANSFORM_PARTS.scale.label];
      multiplications += shape[0];
    }
  }
  return { transforms, multiplications };
}

/** To clip tails, a token's standard deviation is needed at every site but attention's: one square for each channel. */
function tailClippingSquares(decoder: Decoder): number {
  const places = perTokenSites(sitesByBlock(decoder).flat()).flatMap(channelsByPlace);
  return sumOf(places, ([, channels]) => channels);
}

/** The places where a transform may run on the way to a site, each with its number of channels. */
function channelsByPlace({ name, width, producer, experts }: Site): [place: string, channels: number][] {
  if (experts) return [[name, width], [experts.product.name, experts.active * experts.product.width]];
  if (producer.kind !== "attention") return [[name, width]];
  const keys = cachedKeys(producer);
  return [
    ["query", keys.heads * keys.headSize],
    ["key", keys.kvHeads * keys.headSize],
    ["value", producer.kvHeads * producer.headSize],
    ["attended", width],
    [name, width],
  ];
}

function allocatedBitsPerWeight(model: Model, types: TypesByTensor, tensorTypes: TensorTypes): number {
  const { decoder, shapes } = model;
  const weights = [...shapes].filter(([name]) => linearTensor(decoder, name)?.part === "weight");
  const bytes = sumOf(
    weights,
    ([name, shape]) => tensorTypes.bytesOf(tensorTypes.named(typeOf(types, name)!), sizeOf(shape), model),
  );
  return 8 * bytes / linearWeights(decoder);
}

function bitsPerWeight({ decoder, dtype }: Model, grid: Grid | undefined): number {
  if (!grid) return dtype === "f32" ? 32 : 16;
  const scaleBitsAt = (site: Site): number => {
    const shapes = Object.values(linearShapes(withExpertSites([site])));
    return (site.experts?.count ?? 1) * sumOf(shapes, (shape) => grid.scaleBits(shape));
  };
  return grid.bits + sumOf(sitesByBlock(decoder).flat(), scaleBitsAt) / linearWeights(decoder);
}
