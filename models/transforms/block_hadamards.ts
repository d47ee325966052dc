/**
 * The transforms of `--online blocks`. Each multiplies every run of 128 or so channels of a layer's input by Sylvester's
 * Hadamard matrix. That is cheap in vLLM at any width, whereas R4 over a whole input needs a product with a matrix
 * of the input's full width, unless that is a power of two.
 */
import { type Decoder, type Model, sitesByBlock, sitesOf } from "../decoder.ts";
import { familyLayout } from "../families/registry.ts";
import { linearsOf, type Site } from "../sites.ts";

/** A block larger than a group of the quantizers would spread an outlier into other groups, and gains nothing. */
const LARGEST_BLOCK = 128;

/** The names by which vLLM finds the transform of each part of a fused layer. */
const SEPARATE_MODULES = /\.(q|k|v|gate|up)_proj$/;

/** The number of channels in each block. It is a power of two that divides every input, up to the `groupSize`. */
export function blockSizeFor(decoder: Decoder, groupSize: number | null): number {
  const lengths = [groupSize ?? LARGEST_BLOCK, ...sitesByBlock(decoder).flat().map(({ width }) => width)];
  return Math.min(LARGEST_BLOCK, ...lengths.map((length) => length & -length));
}

/**
 * The sites of a block at which vLLM can run a transform. It runs none before a layer with a bias, in routed experts,
 * or before a router. Of the layers that it fuses, such as q, k and v, it transforms only those that the checkpoint
 * keeps as separate modules.
 */
export function transformableSites({ decoder, shapes }: Model, layer: number): Site[] {
  const modules = familyLayout(decoder).linears;
  const hasBias = (linear: string): boolean => shapes.has(`blocks.${layer}.${linear}.bias`);
  const isOwnModule = (linear: string): boolean =>
    modules.some(({ holds, name }) => holds.length === 1 && holds[0] === linear && SEPARATE_MODULES.test(name));
  return sitesOf(decoder, layer).filter((site) => {
    if (site.experts || site.unquantized || linearsOf(site).some(hasBias)) return false;
    return site.feeds === "stream" || linearsOf(site).every(isOwnModule);
  });
}
