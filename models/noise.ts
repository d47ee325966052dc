import { nonFinite } from "../base/errors.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { compute } from "../kernels/transfer.ts";
import type { Block, BlockWeights } from "./block.ts";
import { sitesOf } from "./decoder.ts";
import { BlockPass } from "./forward.ts";
import { attentionIn, linearsOf } from "./sites.ts";
import { undoOutputTransform } from "./transforms/output_balance.ts";

/** Tokens that noise is measured on, from the start of the first window. */
export const NOISE_TOKENS = 256;

/**
 * Signal-to-noise ratios of one block in decibels; 6 dB is one bit. Each comes from the mean over tokens of error
 * energy to signal energy, so that a few huge tokens do not hide the rest. What is not quantized is absent.
 */
export interface BlockNoise {
  /** Of a layer's output, from the rounding of its weight alone. */
  readonly weights: Record<string, number>;
  /** Of a site's input. */
  readonly activations: Record<string, number>;
  readonly kv: { readonly key?: number; readonly value?: number };
}

/**
 * Measures a quantized block on the first tokens of `stream`. `originals` holds the unrounded `LINEAR.weight` of each
 * layer that was rounded.
 */
export async function measureNoise(
  backend: Backend,
  block: Block,
  originals: BlockWeights,
  stream: Tensor,
): Promise<BlockNoise> {
  const { scheme, weights } = block;
  const attention = attentionIn(sitesOf(block.decoder, block.layer))?.producer;
  const cached = scheme.kv && attention && attention.borrows === undefined;
  if (!scheme.activations && !cached && Object.keys(originals).length === 0) {
    return { weights: {}, activations: {}, kv: {} };
  }
  const ratios = await compute(backend, (graph) => {
    const first = (x: Operand): Operand => graph.slice(x, 0, 0, Math.min(NOISE_TOKENS, x.shape[0]));
    const pass = new BlockPass(graph, { ...block, positions: mapValues({ ...block.positions }, first) });
    pass.run(first(stream));
    const results: Record<string, Operand> = {};
    const { sites, outputs, heads } = pass.seen;
    for (const site of pass.sites) {
      const { input } = sites[site.name];
      const rounded = pass.round(site, input);
      if (scheme.activations) results[`activations ${site.name}`] = errorRatio(graph, rounded, input);
      for (const linear of linearsOf(site).filter((name) => `${name}.weight` in originals)) {
        const [output, bias] = [outputs[linear], weights[`${linear}.bias`]];
        const unmixed = (x: Operand): Operand => undoOutputTransform(graph, weights, linear, x);
        const exact = unmixed(graph.matmul(rounded, originals[`${linear}.weight`], { transposeB: true }));
        const actual = bias ? graph.sub(output, unmixed(graph.reshape(bias, [1, -1]))) : output;
        results[`weights ${linear}`] = errorRatio(graph, actual, exact);
      }
    }
    if (!scheme.kv || !cached || !heads) return results;
    for (const name of ["key", "value"] as const) {
      results[`kv ${name}`] = errorRatio(graph, graph.quantize(heads[name], scheme.kv), heads[name]);
    }
    return results;
  });
  const noise: Record<keyof BlockNoise, Record<string, number>> = { weights: {}, activations: {}, kv: {} };
  for (const [label, { data }] of Object.entries(ratios)) {
    const [kind, name] = label.split(" ");
    noise[kind as keyof BlockNoise][name] = decibels(data[0], `blocks.${block.layer}.${name}`);
  }
  return noise;
}

/** The mean over vectors of ‖actual − exact‖² / ‖exact‖², as `[1, 1]`. */
export function errorRatio(graph: Graph, actual: Operand, exact: Operand): Operand {
  const energy = (x: Operand): Operand => graph.reshape(graph.reduce("sum", graph.mul(x, x)), [1, -1]);
  const ratios = graph.div(energy(graph.sub(actual, exact)), graph.add(energy(exact), 1e-30));
  return graph.div(graph.reduce("sum", ratios), ratios.shape[1]);
}

/** The error ratio at `place` as a signal-to-noise ratio in decibels, to two decimals and at most 200. */
export function decibels(ratio: number, place = "a quantizer"): number {
  if (!Number.isFinite(ratio)) throw nonFinite(place);
  return Math.round(-1000 * Math.log10(Math.max(ratio, 1e-20))) / 100;
}
