/** R4, the Hadamard transform before each down projection, as vLLM runs it from a compressed-tensors checkpoint. */
import type { NdArray, TypedArray } from "../../../base/array.ts";
import { type Decoder, type FloatType, sitesByBlock } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import { applyHadamard, hadamardCore } from "../../../models/rotations/hadamard.ts";
import { r4Sites, type Site } from "../../../models/sites.ts";
import type { StoredTensor } from "../checkpoint_model.ts";
import { diagonalPieces, type Entry, FLOATS } from "../weight_files.ts";
import { quantizedModules, targetOf } from "./modules.ts";

/** An input that R4 transforms. */
export interface R4Place {
  readonly site: Site;
  /** The layer that reads the input, such as `blocks.0.down`. */
  readonly linear: string;
  /** The tensor in which the fold stage keeps the transform's dense factor, where the width is no power of two. */
  readonly core: string;
}

/** Lists every input that R4 transforms, block by block. */
export function r4Places(decoder: Decoder): R4Place[] {
  return sitesByBlock(decoder).flatMap((sites, layer) =>
    r4Sites(sites).map((site) => ({
      site,
      linear: `blocks.${layer}.${site.linears[0].name}`,
      core: `blocks.${layer}.online.${site.name}.core`,
    }))
  );
}

/** Whether vLLM needs R4 as a stored matrix. Its fast transform takes only widths that are powers of two. */
export function needsMatrix({ site }: R4Place): boolean {
  return hadamardCore(site.width).core !== undefined;
}

/** The matrix W such that R4 is x ↦ x W / √width. All layers share it, so it is stored only with the `first`. */
export function r4MatrixEntry(first: R4Place, tensors: readonly StoredTensor[], dtype: FloatType): Entry {
  const { width } = first.site;
  const weight = tensors.find(({ parts }) => parts[0] === `${first.linear}.weight`)!;
  const name = weight.name.replace(/weight$/, "R4_input.weight");
  return {
    layout: { [name]: { dtype: FLOATS[dtype].stored, shape: [width, width] } },
    async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
      const { core } = hadamardCore(width);
      for (const rows of diagonalPieces(width, Math.sqrt(width))) yield [name, applyHadamard(rows, core)];
    },
  };
}

/** Tells the library to transform the inputs of the down projections, whose weights already hold the inverse. */
export function r4Config(decoder: Decoder, layout: Layout, isStored: boolean): object {
  const targets = [...quantizedModules(decoder, layout)]
    .filter(([, [site]]) => site.producer.kind === "product")
    .map(([module]) => targetOf(module));
  const apply = [{ targets, location: "input" }, { targets, location: "weight_input", inverse: true }];
  return { config_groups: { R4: { type: isStored ? "random-hadamard" : "hadamard", apply } } };
}
