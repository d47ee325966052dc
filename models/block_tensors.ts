/** Lists the tensors of a block that are never quantized, with their shapes. */
import { type Decoder, sitesOf } from "./decoder.ts";
import { mixerKind } from "./mixers/registry.ts";
import type { Site } from "./sites.ts";

/** The names of the two linear layers and the norm with which a block adds its per-layer input to the stream. */
export const LAYER_INPUT = { gate: "inputGate", projection: "inputProjection", norm: "inputNorm" } as const;

/** The shapes of a block's unquantized tensors, by name. */
export interface BlockTensors {
  /** The width of each norm. The norms of q and k are always listed, and a family without them ignores them. */
  readonly norms: Record<string, number>;
  /** The shape `[out, in]` of each unquantized linear layer, such as a router. */
  readonly linears: Record<string, [number, number]>;
  /** The shapes of all other tensors. These names are complete, and get no `.weight` or `.gain` appended. */
  readonly others: Record<string, number[]>;
}

/** Derives a block's unquantized tensors from the description of its sites. */
export function blockTensors(decoder: Decoder, layer: number): BlockTensors {
  const tensors: BlockTensors = { norms: {}, linears: {}, others: {} };
  for (const site of sitesOf(decoder, layer)) {
    addProducerTensors(tensors, site);
    addUnquantizedLinears(tensors, site);
    addEndingTensors(tensors, site, decoder);
  }
  return tensors;
}

function addProducerTensors({ norms, others }: BlockTensors, { producer, width }: Site): void {
  if (producer.kind === "norm") {
    if (!producer.skipped) norms[producer.name] = width;
    return;
  }
  const tensors = mixerKind(producer.kind).tensors?.(producer);
  Object.assign(norms, tensors?.norms);
  Object.assign(others, tensors?.others);
}

function addUnquantizedLinears({ linears, others }: BlockTensors, { width, unquantized = [], experts }: Site): void {
  for (const { name, outputs } of unquantized) linears[name] = [outputs, width];
  if (!experts) return;
  const { name, outputs } = experts.router;
  if (experts.hasSelectionBias) others[`${name}.selectionBias`] = [outputs];
  if (!experts.routerHasNorm) return;
  linears[name] = [outputs, width];
  others[`${name}.gain`] = [width];
  others[`${name}.scales`] = [outputs];
}

function addEndingTensors({ norms, linears, others }: BlockTensors, { ending = {} }: Site, decoder: Decoder): void {
  const { hidden, layerInputs } = decoder;
  if (ending.norm) norms[ending.norm] = hidden;
  if (ending.addsParallel?.norm) norms[ending.addsParallel.norm] = hidden;
  if (ending.layerInput) {
    norms[LAYER_INPUT.norm] = hidden;
    linears[LAYER_INPUT.gate] = [layerInputs!.width, hidden];
    linears[LAYER_INPUT.projection] = [hidden, layerInputs!.width];
  }
  if (ending.streamScale) others[ending.streamScale] = [1];
}
