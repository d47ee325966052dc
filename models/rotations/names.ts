import { range } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { type Decoder, sitesOf } from "../decoder.ts";
import { type Attention, attentionIn, type Site } from "../sites.ts";
import { randomHadamard, type Rotation } from "./rotation.ts";

/** The name of a layer's R2. The residual stream's rotation is `r1`. */
export function r2(layer: number): string {
  return `r2.${layer}`;
}

/** The site whose heads a block's R2 turns. There is none unless that folds into its producer. */
export function r2Site(decoder: Decoder, layer: number): Site<Attention> | undefined {
  const site = attentionIn(sitesOf(decoder, layer));
  return site?.folds ? site : undefined;
}

/** The names of all of a model's rotations. */
export function rotationNames(decoder: Decoder): string[] {
  return ["r1", ...range(decoder.layers).filter((layer) => r2Site(decoder, layer)).map(r2)];
}

/** The block of an R2; undefined for R1. */
export function layerOf(name: string): number | undefined {
  return name === "r1" ? undefined : Number(name.slice("r2.".length));
}

/** The attention that an R2 belongs to; undefined for R1. */
export function attentionOf(name: string, decoder: Decoder): Attention | undefined {
  const layer = layerOf(name);
  return layer === undefined ? undefined : r2Site(decoder, layer)!.producer;
}

/** How many channels a rotation turns. */
export function rotationWidth(name: string, decoder: Decoder): number {
  return attentionOf(name, decoder)?.headSize ?? decoder.hidden;
}

/** All that decides which rotations a model has, for the key of a step that does not depend on its weights. */
export function rotationSizes(decoder: Decoder): object {
  const { hidden, headSize, layers, blocks } = decoder;
  const widths = blocks &&
    Object.fromEntries(rotationNames(decoder).map((name) => [name, rotationWidth(name, decoder)]));
  return { hidden, headSize, layers, widths };
}

/** R0 of a rotation: the whole of it for QuaRot, and the start for ThinQuant. */
export function initialRotation(name: string, decoder: Decoder, seed: number): Rotation {
  return randomHadamard(rotationWidth(name, decoder), new Random(seed, name));
}
