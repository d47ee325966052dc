/** The Hadamard transforms of `--online r4` and `--online blocks`, as vLLM runs them from a checkpoint. */
import type { NdArray, TypedArray } from "../../../base/array.ts";
import { type FloatType, type Model, sitesByBlock } from "../../../models/decoder.ts";
import { type Layout, moduleOf } from "../../../models/families/layout.ts";
import { applyHadamard, hadamardCore } from "../../../models/rotations/hadamard.ts";
import { linearsOf, type Site } from "../../../models/sites.ts";
import type { StoredTensor } from "../checkpoint_model.ts";
import { diagonalPieces, type Entry, FLOATS } from "../weight_files.ts";
import { copiedModules, targetOf } from "./modules.ts";

/** An input that is transformed. */
interface Place {
  readonly layer: number;
  readonly site: Site;
}

/** A run's transforms. One matrix serves all places. */
export interface Hadamards {
  /** The name of the library's scheme, which is part of the name of the stored matrix. */
  readonly name: "R4" | "blocks";
  readonly places: readonly Place[];
  /** The matrix's order. R4 spans a whole input, and the blocks a part of it each. */
  readonly size: number;
  /** The tensors in which the fold stage keeps the transforms. */
  readonly tensors: readonly string[];
}

/** Finds the transforms of a folded model, if it has any. */
export function hadamardsOf({ decoder, shapes }: Model): Hadamards | undefined {
  const allPlaces = sitesByBlock(decoder).flatMap((sites, layer) => sites.map((site) => ({ layer, site })));
  for (const [name, part] of [["R4", "core"], ["blocks", "blocks"]] as const) {
    const tensorAt = ({ layer, site }: Place): string => `blocks.${layer}.online.${site.name}.${part}`;
    const places = allPlaces.filter((place) => shapes.has(tensorAt(place)));
    if (places.length === 0) continue;
    const size = name === "R4" ? places[0].site.width : shapes.get(tensorAt(places[0]))![0];
    return { name, places, size, tensors: places.map(tensorAt) };
  }
  return undefined;
}

/**
 * Whether vLLM multiplies by a stored matrix, and does not use its fast transform, which takes only powers of two. The
 * blocks are stored too. Their product is cheap, and the fast kernel is reported to corrupt the last of over 8192 rows.
 */
export function isStored({ name, size }: Hadamards): boolean {
  return name === "blocks" || hadamardCore(size).core !== undefined;
}

/** Tells the library to transform the inputs of some layers, whose weights already hold the inverse. */
export function transformConfig(hadamards: Hadamards, model: Model, layout: Layout): object {
  const { name, size } = hadamards;
  // The towers and the drafter have modules of the same names.
  const modules = { targets: targetsOf(hadamards, model, layout), ignore: copiedModules(layout) };
  const scheme = {
    type: isStored(hadamards) ? "random-hadamard" : "hadamard",
    head_dim: name === "blocks" ? size : undefined,
    apply: [{ ...modules, location: "input" }, { ...modules, location: "weight_input", inverse: true }],
  };
  return { config_groups: { [name]: scheme } };
}

/** A pattern for each module that reads a transformed input. It names its blocks if some others have no transform. */
function targetsOf({ places }: Hadamards, { decoder }: Model, layout: Layout): string[] {
  const readers = places.flatMap(({ layer, site }) => linearsOf(site).map((linear) => ({ layer, linear })));
  const targets = Array.from(Map.groupBy(readers, ({ linear }) => linear), ([linear, found]) => {
    const module = moduleOf(layout, linear);
    const blocksWithModule = sitesByBlock(decoder).filter((sites) =>
      linearsOf(...sites).some((other) => moduleOf(layout, other).name === module.name)
    );
    if (found.length === blocksWithModule.length) return targetOf(module);
    return targetOf(module, `(${found.map(({ layer }) => layer).join("|")})`);
  });
  return [...new Set(targets)];
}

/**
 * The matrix W such that a transform is x ↦ x W / √size, if it is stored. All layers in one process of vLLM share it.
 * The blocks' small matrix is stored once in each block, so that every stage of a pipeline finds it, and R4's only once.
 */
export function matrixEntries(hadamards: Hadamards, tensors: readonly StoredTensor[], dtype: FloatType): Entry[] {
  if (!isStored(hadamards)) return [];
  const { name: scheme, places, size } = hadamards;
  const lastInEachBlock = Array.from(Map.groupBy(places, ({ layer }) => layer).values(), (inBlock) => inBlock.at(-1)!);
  const holders = scheme === "R4" ? [places[0]] : lastInEachBlock;
  return holders.map(({ layer, site }) => {
    const weight = tensors.find(({ parts }) => parts.includes(`blocks.${layer}.${site.linears[0].name}.weight`))!;
    const name = weight.name.replace(/weight$/, `${scheme}_input.weight`);
    return {
      layout: { [name]: { dtype: FLOATS[dtype].stored, shape: [size, size] } },
      async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
        const { core } = hadamardCore(size);
        for (const rows of diagonalPieces(size, Math.sqrt(size))) yield [name, applyHadamard(rows, core)];
      },
    };
  });
}

/** A note on R4's cost, if vLLM has no fast way to run it. */
export function hadamardNotes(hadamards: Hadamards): string[] {
  if (hadamards.name !== "R4" || !isStored(hadamards)) return [];
  return [`R4 is a dense product of width ${hadamards.size} in vLLM, whose fast transform takes only powers of two.`];
}
