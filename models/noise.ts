import { nonFiniteError } from "../base/errors.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { compute } from "../kernels/transfer.ts";
import type { Block, BlockWeights } from "./block.ts";
import { sitesOf } from "./decoder.ts";
import { BlockPass } from "./forward.ts";
import { quantizesSite } from "./scheme.ts";
import { attentionIn, linearsOf } from "./sites.ts";
import { undoOutputTransform } from "./transforms/output_balance.ts";

/** Quantization noise is measured on this many tokens, from the start of the first calibration window. */
export const NOISE_TOKENS = 256;

/**
 * The signal-to-noise ratios of one block's quantizers in decibels, where 6 dB is worth one bit. Each is computed from
 * the mean over tokens of error energy / signal energy, so that a few huge tokens do not hide the rest. Whatever is not
 * quantized is absent.
 */
export interface BlockNoise {
  /** By linear layer, the ratio at its output, counting only the error from its quantized weight. */
  readonly weights: Record<string, number>;
  /** By site, the ratio of its quantized input. */
  readonly activations: Record<string, number>;
  readonly kv: { readonly key?: number; readonly value?: number };
}

/**
 * Measures the noise of a quantized block on the first tokens of its input `stream`. `originals` holds the unquantized
 * `LINEAR.weight` of each layer that was quantized.
 */
export async function measureNoise(
  backend: Backend,
  block: Block,
  originals: BlockWeights,
  stream: Tensor,
): Promise<BlockNoise> {
  const { scheme, weights } = block;
  const attention = attentionIn(sitesOf(block.decoder, block.layer))?.producer;
  // Shared keys and values are measured in the block that computes them.
  const kvQuantizer = attention && attention.kvSourceLayer === undefined ? scheme.kv : undefined;
  if (!scheme.activations && !kvQuantizer && Object.keys(originals).length === 0) {
    return { weights: {}, activations: {}, kv: {} };
  }
  const ratios = await compute(backend, (graph) => {
    const firstTokens = (x: Operand): Operand => graph.slice(x, 0, 0, Math.min(NOISE_TOKENS, x.shape[0]));
    const pass = new BlockPass(graph, { ...block, positions: mapValues({ ...block.positions }, firstTokens) });
    pass.run(firstTokens(stream));
    const results: Record<string, Operand> = {};
    const { sites, outputs, heads, latent } = pass.seen;
    for (const site of pass.sites) {
      const { input } = sites[site.name];
      const quantizedInput = pass.round(site, input);
      // The KV quantizer has already rounded a cached input, and its error counts here too.
      const exactInput = site.isCached ? latent! : input;
      if (quantizesSite(site, scheme)) {
        results[`activations ${site.name}`] = errorRatio(graph, quantizedInput, exactInput);
      }
      for (const linear of linearsOf(site).filter((name) => `${name}.weight` in originals)) {
        const output = outputs[linear];
        const bias = weights[`${linear}.bias`];
        const untransformed = (x: Operand): Operand => undoOutputTransform(graph, weights, linear, x);
        const exact = untransformed(graph.matmul(quantizedInput, originals[`${linear}.weight`], { transposeB: true }));
        const actual = bias ? graph.sub(output, untransformed(graph.reshape(bias, [1, -1]))) : output;
        results[`weights ${linear}`] = errorRatio(graph, actual, exact);
      }
    }
    if (!kvQuantizer || !heads) return results;
    for (const [name, cached] of Object.entries({ key: heads.key, value: latent ?? heads.value })) {
      results[`kv ${name}`] = errorRatio(graph, graph.quantize(cached, kvQuantizer), cached);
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

/** Returns the mean, over the vectors along the last axis, of ‖actual − exact‖² / ‖exact‖². Its shape is `[1, 1]`. */
export function errorRatio(graph: Graph, actual: Operand, exact: Operand): Operand {
  const energy = (x: Operand): Operand => graph.reshape(graph.reduce("sum", graph.mul(x, x)), [1, -1]);
  const ratios = graph.div(energy(graph.sub(actual, exact)), graph.add(energy(exact), 1e-30));
  return graph.div(graph.reduce("sum", ratios), ratios.shape[1]);
}

/**
 * Converts an `errorRatio` to a signal-to-noise ratio in decibels, with two decimals and at most 200. If the ratio is
 * not finite, it throws an error that names `place`.
 */
export function decibels(ratio: number, place = "a quantizer"): number {
  if (!Number.isFinite(ratio)) throw nonFiniteError(place);
  return Math.round(-1000 * Math.log10(Math.max(ratio, 1e-20))) / 100;
}
