/** The tensors that a block's description calls for, besides those of its quantized layers. */
import { type Decoder, sitesOf } from "./decoder.ts";
import type { Site } from "./sites.ts";

/** The names of the tensors by which a block takes in its part of `Decoder.layerInputs`. */
export const LAYER_INPUT = { gate: "inputGate", projection: "inputProjection", norm: "inputNorm" } as const;

/** Shapes by name. */
export interface BlockTensors {
  /** The width of each norm. Those of q and k are there even if the family lacks them. */
  readonly norms: Record<string, number>;
  /** `[out, in]` of each layer that is not quantized. */
  readonly linears: Record<string, [number, number]>;
  /** Tensors under their whole names. */
  readonly others: Record<string, number[]>;
}

/** Those of one block. */
export function blockTensors(decoder: Decoder, layer: number): BlockTensors {
  const tensors: BlockTensors = { norms: {}, linears: {}, others: {} };
  for (const site of sitesOf(decoder, layer)) {
    addProducer(tensors, site);
    addReaders(tensors, site);
    addEnding(tensors, site, decoder);
  }
  return tensors;
}

function addProducer({ norms, others }: BlockTensors, { producer, width }: Site): void {
  if (producer.kind === "norm" && !producer.skipped) norms[producer.name] = width;
  if (producer.kind === "attention") {
    const { heads, kvHeads, headSize, wholeNorms } = producer;
    norms[producer.queryNorm] = wholeNorms ? heads * headSize : headSize;
    if (producer.borrows === undefined) norms[producer.keyNorm] = wholeNorms ? kvHeads * headSize : headSize;
  }
  if (producer.kind === "delta") {
    const { name, keyHeads, keySize, heads, headSize, taps } = producer;
    others[`${name}.taps`] = [2 * keyHeads * keySize + width, 1, taps];
    others[`${name}.logRate`] = others[`${name}.stepBias`] = [heads];
    others[`${name}.gain`] = [headSize];
  }
}

function addReaders({ linears, others }: BlockTensors, { width, unquantized = [], experts }: Site): void {
  for (const { name, outputs } of unquantized) linears[name] = [outputs, width];
  if (!experts?.routerApart) return;
  const { name, outputs } = experts.router;
  linears[name] = [outputs, width];
  others[`${name}.gain`] = [width];
  others[`${name}.scales`] = [outputs];
}

function addEnding({ norms, linears, others }: BlockTensors, { ending = {} }: Site, decoder: Decoder): void {
  const { hidden, layerInputs } = decoder;
  for (const norm of [ending.norm, ending.joins?.norm, ending.layerInput && LAYER_INPUT.norm]) {
    if (norm) norms[norm] = hidden;
  }
  if (ending.layerInput) {
    linears[LAYER_INPUT.gate] = [layerInputs!.width, hidden];
    linears[LAYER_INPUT.projection] = [hidden, layerInputs!.width];
  }
  if (ending.streamScale) others[ending.streamScale] = [1];
}
