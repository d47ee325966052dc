import type { NdArray } from "../../base/array.ts";
import { underPrefix, withPrefix } from "../../base/records.ts";
import { type Decoder, sitesOf } from "../../models/decoder.ts";
import { unpackWeight } from "../../models/grids/registry.ts";
import type { Network, QuantizedBlock } from "../../models/network.ts";
import type { BlockNoise } from "../../models/noise.ts";
import { schemeOf } from "../../models/scheme.ts";
import { linearsOf } from "../../models/sites.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { blockFile, readArrays, writeArrays } from "../arrays.ts";
import { openFolded } from "../fold/artifact.ts";
import type { Run } from "../run.ts";

/** Stores a block's quantized weights: under `LINEAR.`, what its grid packs, and its `bias` if that was corrected. */
export function writeQuantizedBlock(work: Workspace, layer: number, block: QuantizedBlock): Promise<void> {
  const packed = Object.entries(block).map(([linear, weight]) => {
    // The order of the arrays is part of the file's hash, which stored scores are keyed by.
    const { format, ...arrays } = weight.grid.pack(weight);
    return withPrefix(`${linear}.`, { ...arrays, bias: weight.bias, format });
  });
  return writeArrays(work, blockFile(layer), Object.assign({}, ...packed), true);
}

/** The inverse of `writeQuantizedBlock`. */
export async function readQuantizedBlock(gptq: Artifact, decoder: Decoder, layer: number): Promise<QuantizedBlock> {
  const arrays = await readArrays(gptq, blockFile(layer));
  const block: QuantizedBlock = {};
  for (const linear of linearsOf(...sitesOf(decoder, layer))) {
    const { bias, ...stored } = underPrefix(`${linear}.`, arrays);
    block[linear] = { ...unpackWeight(stored), ...(bias && { bias: bias as NdArray }) };
  }
  return block;
}

/** The error that rounding left in each block. For `rtn`, which sees no text, it is that of the weights themselves. */
export interface GptqSummary {
  readonly noise: BlockNoise[];
}

/** The quantized model of a run: what fold and gptq made, where they ran, with the run's quantizers. */
export async function openNetwork(run: Run, fold?: Artifact, gptq?: Artifact): Promise<Network & Disposable> {
  const folded = fold && await openFolded(fold);
  return {
    model: folded ?? run.model,
    scheme: schemeOf(run.options),
    quantized: gptq && ((layer) => readQuantizedBlock(gptq, run.model.decoder, layer)),
    [Symbol.dispose]: () => folded?.[Symbol.dispose](),
  };
}
