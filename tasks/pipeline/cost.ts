import { sizeOf, sumOf } from "../../base/array.ts";
import { linearTensor, type Model, sitesByBlock } from "../../models/decoder.ts";
import { bytesIn } from "../../models/grids/block_type.ts";
import type { Grid } from "../../models/grids/grid.ts";
import { typeOf, type Types } from "../../models/grids/mixes.ts";
import type { TensorTypes } from "../../models/grids/served/format.ts";
import { linearShapes, linearsOf, type Site, wideSites, withExpertSites } from "../../models/sites.ts";
import { activeWeights, linearWeights } from "../../models/sizes.ts";
import { outputPlace } from "../../models/transforms/output_balance.ts";
import { unfoldedTransforms } from "../../models/transforms/places.ts";
import { openFolded } from "../../stages/fold/artifact.ts";
import { tensorTypesOf } from "../../stages/recipe.ts";
import type { Run } from "../../stages/run.ts";
import type { Artifact } from "../../workflow/store.ts";

/** What a quantized model costs to store and to run. */
export interface Cost {
  /** Over the blocks' linear layers, with a scale counted as 16 bits and a zero point as one more code. */
  readonly bitsPerWeight: number;
  /** The parts of each transform that runs at inference, by its place in a block. */
  readonly transforms: Record<string, string[]>;
  /**
   * Their multiplications, as a share of a token's in the blocks' linear layers. The butterflies of a Hadamard transform
   * only add; its core counts as a dense product. The squares that `--clip-tails` sums count too.
   */
  readonly extraMultiplications: number;
  /** A sentence for each transform that does not fold into this model, if there is any. */
  readonly unfolded?: string[];
  /** Why a GGUF file has llama.cpp's own types, if the model leaves no other choice. */
  readonly unmeasured?: string;
}

const PARTS: Record<string, string> = {
  centre: "mean before RoPE",
  shift: "shift",
  scale: "diagonal",
  mix: "matrix per head",
  core: "Hadamard",
  read: "low rank",
};

/** The cost of the model that `fold` made, or of the user's own, with the run's weight format or each tensor's `types`. */
export async function costOf(
  { model: original, recipe }: Run,
  fold?: Artifact,
  rotated = false,
  types?: Types,
): Promise<Cost> {
  using folded = fold && await openFolded(fold);
  const model = folded ?? original;
  const transforms: Record<string, string[]> = {};
  let multiplications = 0;
  for (const [layer, sites] of sitesByBlock(model.decoder).entries()) {
    for (const [place, width] of sites.flatMap(placesAt)) {
      for (const [part, label] of Object.entries(PARTS)) {
        const shape = model.shapes.get(`blocks.${layer}.online.${place}.${part}`);
        if (!shape) continue;
        if (!(transforms[place] ??= []).includes(label)) transforms[place].push(label);
        multiplications += width * perChannel(part, shape);
      }
    }
    for (const place of linearsOf(...sites).map(outputPlace)) {
      const shape = model.shapes.get(`blocks.${layer}.online.${place}.scale`);
      if (!shape) continue;
      transforms[place] = [PARTS.core, PARTS.scale];
      multiplications += shape[0];
    }
  }
  if (recipe.scheme.reach) {
    const rounded = wideSites(sitesByBlock(model.decoder).flat()).flatMap(placesAt);
    multiplications += sumOf(rounded, ([, width]) => width);
  }
  const extraMultiplications = multiplications / activeWeights(model.decoder);
  const unfolded = unfoldedTransforms(model.decoder, recipe.onlineHadamards, {
    rotated,
    balanced: recipe.balance.mode !== "off",
  });
  const unmeasured = types && recipe.weightFormat?.kind === "served" ? recipe.weightFormat.whyUnmeasured : null;
  return {
    bitsPerWeight: types
      ? allocatedBits(model, types, tensorTypesOf(recipe)!)
      : bitsPerWeight(model, recipe.weightFormat?.grid),
    transforms,
    extraMultiplications,
    ...(unfolded.length > 0 && { unfolded }),
    ...(unmeasured && { unmeasured }),
  };
}

/** Where a transform may run on the way to a site, and on how many channels. */
function placesAt({ name, width, producer, experts }: Site): [string, number][] {
  if (experts) return [[name, width], [experts.product.name, experts.active * experts.product.width]];
  if (producer.kind !== "attention") return [[name, width]];
  const keys = producer.kvHeads * producer.headSize;
  return [["query", width], ["key", keys], ["value", keys], ["attended", width], [name, width]];
}

function perChannel(part: string, shape: readonly number[]): number {
  return { centre: shape[1] + 2, shift: 0, scale: 1, mix: shape[1], core: shape[0], read: 2 * shape[0] }[part]!;
}

function allocatedBits({ decoder, shapes }: Model, types: Types, tensorTypes: TensorTypes): number {
  const linears = [...shapes].filter(([name]) => linearTensor(decoder, name)?.part === "weight");
  const bytes = sumOf(linears, ([name, shape]) => bytesIn(tensorTypes.named(typeOf(types, name)!), sizeOf(shape)));
  return 8 * bytes / linearWeights(decoder);
}

function bitsPerWeight({ decoder, dtype }: Model, grid: Grid | undefined): number {
  if (!grid) return dtype === "f32" ? 32 : 16;
  const scaleBits = (site: Site): number =>
    (site.experts?.count ?? 1) *
    sumOf(Object.values(linearShapes(withExpertSites([site]))), (shape) => grid.scaleBits(shape));
  return grid.bits + sumOf(sitesByBlock(decoder).flat(), scaleBits) / linearWeights(decoder);
}
