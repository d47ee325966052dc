/**
 * The rotations of a model, by name. R1 ("r1") rotates the residual stream. Each block's R2 ("r2.N") rotates every head
 * of its attention's values.
 */
import { range } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { type Decoder, sitesOf } from "../decoder.ts";
import { type Attention, attentionIn, type Site } from "../sites.ts";
import { randomHadamard, type Rotation } from "./rotation.ts";

/** The name of a block's R2. */
export function r2(layer: number): string {
  return `r2.${layer}`;
}

/**
 * Returns the site that a block's R2 rotates, which is attention's output. A block has no R2 if none folds into its v.
 */
export function r2Site(decoder: Decoder, layer: number): Site<Attention> | undefined {
  const site = attentionIn(sitesOf(decoder, layer));
  return site?.folds ? site : undefined;
}

/** The names of all of a model's rotations. */
export function rotationNames(decoder: Decoder): string[] {
  return ["r1", ...range(decoder.layers).filter((layer) => r2Site(decoder, layer)).map(r2)];
}

/** Returns the block that an R2 belongs to, or undefined for R1. */
export function layerOf(name: string): number | undefined {
  return name === "r1" ? undefined : Number(name.slice("r2.".length));
}

/** Returns the attention that an R2 belongs to, or undefined for R1. */
export function attentionOf(name: string, decoder: Decoder): Attention | undefined {
  const layer = layerOf(name);
  return layer === undefined ? undefined : r2Site(decoder, layer)!.producer;
}

/** The dimension of a rotation: the hidden size for R1, and the head size for an R2. */
export function rotationWidth(name: string, decoder: Decoder): number {
  return attentionOf(name, decoder)?.headSize ?? decoder.hidden;
}

/**
 * Returns R0, the seeded random Hadamard rotation of this name. QuaRot uses it as it is, and ThinQuant starts from it.
 */
export function initialRotation(name: string, decoder: Decoder, seed: number): Rotation {
  return randomHadamard(rotationWidth(name, decoder), new Random(seed, name));
}
