/** Maps the tensors of a `Model`, whose names are the same in every family, to those of a family's checkpoints. */
import { range, sumOf } from "../../base/array.ts";
import { blockTensors } from "../block_tensors.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { expertPrefix, expertsIn, expertSites, linearShapes } from "../sites.ts";

/** A module of a checkpoint that holds one linear layer, or several fused into one. */
export interface LinearModule {
  /** The module's path within a block. A `*` in it stands for an expert's number. */
  readonly name: string;
  /** The names of the linear layers in this module, in the order of their rows. There are several if it is fused. */
  readonly holds: readonly string[];
  readonly bias: boolean;
  /** Whether its weight is stored `[in, out]`. */
  readonly transposed?: boolean;
  /** Whether some checkpoints store it `[in, out]`. As in transformers, they are known by the shape alone. */
  readonly mayBeTransposed?: boolean;
  /**
   * Whether the module is one tensor `[experts, out, in]` for all experts. `name` is then that tensor's whole name, and
   * `stackedBiasName` gives that of its biases `[experts, out]`.
   */
  readonly stacked?: true;
  /** Present if its layers take turns, each with one row or with the rows of one attention head. */
  readonly interleaved?: "rows" | "heads";
  /** Whether its weight is a stack with a matrix for each attention head, which has that head's rows. */
  readonly splitByHead?: true;
}

/**
 * The vision and audio networks of a multimodal checkpoint. They are copied into exports, but never run or quantized.
 */
export interface Towers {
  /** The modules that hold them. */
  readonly modules: readonly string[];
  /**
   * Their linear layers whose output enters the language model's residual stream, and so must be rotated with it. A `*`
   * stands for the number of a module in a list, which may be empty.
   */
  readonly writers: readonly string[];
}

/** The names of the modules in a family's checkpoints. Every norm has a bias if the decoder uses LayerNorm. */
export interface Layout {
  /** The prefix of every name but the head's, such as `model.`. A model that was saved without its head lacks it. */
  readonly prefix: string;
  /** The prefix that some checkpoints and adapters have in its place. Exports never have it. */
  readonly otherPrefix?: string;
  readonly embedding: string;
  readonly positions?: string;
  /** The list of blocks, such as `layers`. The paths in `norms`, `linears` and `others` start inside one block. */
  readonly blocks: string;
  /** The module of each norm, by the name that the sites use for it. A block has only the norms that its sites name. */
  readonly norms: Readonly<Record<string, string>>;
  /** The modules of the linear layers. If several of them hold the same layer, the first is used. */
  readonly linears: readonly LinearModule[];
  /** The modules that take precedence over `linears` in a checkpoint that stores its experts stacked. */
  readonly stacked?: readonly LinearModule[];
  /**
   * A module for each expert, in a family whose `linears` have only stacks. transformers does not know these names.
   * Quantized checkpoints for vLLM have them, since a stack cannot be packed.
   */
  readonly unstacked?: readonly LinearModule[];
  /** The stored name of each tensor in `BlockTensors.others`. */
  readonly others?: Readonly<Record<string, string>>;
  /** A constant that is added to a norm's stored weight to give its gain. It is 1 in Gemma 3 and Qwen3.5. */
  readonly gainOffset?: number;
  /** The modules that compute `Decoder.layerInputs`. */
  readonly layerInputs?: { readonly table: string; readonly projection: string; readonly norm: string };
  readonly towers?: Towers;
  /** The module that drafts tokens for speculative decoding, if checkpoints have one. It is never run. */
  readonly drafter?: string;
  /** The final norm, before the head. */
  readonly norm: string;
  readonly head: string;
  /**
   * Matches the stored tensors that are ignored, as in transformers: buffers that some versions saved, and unused
   * layers.
   */
  readonly buffers: RegExp;
}

/**
 * Where a tensor of a `Model` lies in a checkpoint. To read it, swap the stored tensor's last two axes if `transposed`
 * says so, take its `rows` or their `runs`, and add any `offset`.
 */
export interface TensorSource {
  /** The stored tensor's name. */
  readonly name: string;
  /** The stored tensor's shape. */
  readonly storedShape: readonly number[];
  readonly transposed: boolean;
  /** The rows `[start, end)` to take. In a stack, rows are numbered on through all its matrices or vectors. */
  readonly rows: readonly [number, number];
  /** Present if only the first `length` of every `step` of those rows belong to this tensor. */
  readonly runs?: { readonly length: number; readonly step: number };
  /** The shape of the result. */
  readonly shape: readonly number[];
  /** A constant that is added to each stored number. */
  readonly offset?: number;
}

/** The source of a tensor that is stored as it is. */
export function wholeTensor(name: string, shape: readonly number[]): TensorSource {
  return { name, storedShape: shape, transposed: false, rows: [0, shape[0]], shape };
}

/** The stored row that holds a row of a source's tensor. */
export function storedRow({ rows: [first], runs }: TensorSource, row: number): number {
  return first + (runs ? Math.floor(row / runs.length) * runs.step + row % runs.length : row);
}

/** Returns the layout for a checkpoint that stores its experts stacked. */
export function withStackedExperts(layout: Layout): Layout {
  return { ...layout, linears: [...layout.stacked ?? [], ...layout.linears] };
}

/** Returns the layout for a checkpoint that stores its experts under the `unstacked` names. */
export function withUnstackedExperts(layout: Layout): Layout {
  if (!layout.unstacked) return layout;
  return { ...layout, linears: [...layout.linears.filter(({ stacked }) => !stacked), ...layout.unstacked] };
}

/** The module that holds a layer. */
export function moduleOf({ linears }: Layout, linear: string): LinearModule {
  return linears.find(({ holds }) => holds.includes(linear))!;
}

/**
 * Returns where each tensor of a `Model` lies in a checkpoint with the usual names, which has the layout's prefix and a
 * separate head. The order of the entries is the order of the tensors in stored files, and must not change.
 */
export function tensorSources(decoder: Decoder, layout: Layout): Map<string, TensorSource> {
  const { hidden, vocabulary, layers, layerInputs } = decoder;
  const { prefix, gainOffset } = layout;
  const sources = new Map<string, TensorSource>();

  const addWhole = (name: string, storedName: string, shape: number[]): void => {
    sources.set(name, wholeTensor(storedName, shape));
  };
  const addNorm = (name: string, module: string, width: number): void => {
    const gain = wholeTensor(`${module}.weight`, [width]);
    sources.set(`${name}.gain`, gainOffset ? { ...gain, offset: gainOffset } : gain);
    if (decoder.norm === "layer") addWhole(`${name}.bias`, `${module}.bias`, [width]);
  };
  const addLinears = (namePrefix: string, storedPrefix: string, shapes: Shapes, expert?: Expert): void => {
    for (const linear of Object.keys(shapes)) {
      const parts = linearSources(moduleOf(layout, linear), linear, shapes, decoder.heads, expert);
      for (const [part, source] of Object.entries(parts)) {
        sources.set(`${namePrefix}${linear}.${part}`, { ...source, name: storedPrefix + source.name });
      }
    }
  };

  addWhole("embedding", `${prefix}${layout.embedding}.weight`, [vocabulary, hidden]);
  if (layout.positions) addWhole("positions", `${prefix}${layout.positions}.weight`, [decoder.context, hidden]);
  if (layerInputs) {
    const { table, projection, norm } = layout.layerInputs!;
    const { width } = layerInputs;
    addWhole("layerInputs.table", `${prefix}${table}.weight`, [layerInputs.vocabulary, layers * width]);
    addWhole("layerInputs.projection.weight", `${prefix}${projection}.weight`, [layers * width, hidden]);
    addNorm("layerInputs.norm", prefix + norm, width);
  }
  for (const [layer, sites] of sitesByBlock(decoder).entries()) {
    const block = `blocks.${layer}.`;
    const storedBlock = `${prefix}${layout.blocks}.${layer}.`;
    const { norms, linears, others } = blockTensors(decoder, layer);
    for (const [norm, module] of Object.entries(layout.norms)) {
      if (norm in norms) addNorm(block + norm, storedBlock + module, norms[norm]);
    }
    addLinears(block, storedBlock, { ...linearShapes(sites), ...linears });
    for (const [name, shape] of Object.entries(others)) {
      addWhole(block + name, storedBlock + layout.others![name], shape);
    }
    const expertsSite = expertsIn(sites);
    if (!expertsSite) continue;
    const { count } = expertsSite.experts;
    for (const index of range(count)) {
      addLinears(block + expertPrefix(index), storedBlock, linearShapes(expertSites(expertsSite)), { index, count });
    }
  }
  addNorm("norm", prefix + layout.norm, hidden);
  addWhole("head.weight", `${layout.head}.weight`, [vocabulary, hidden]);
  return sources;
}

/** The shape `[out, in]` of each linear layer, by name. */
type Shapes = Record<string, [number, number]>;

/** One of a block's `count` experts. */
type Expert = { readonly index: number; readonly count: number };

/** Returns the sources of a layer's `weight` and of any `bias`. Their stored names start inside the block. */
function linearSources(
  module: LinearModule,
  linear: string,
  shapes: Shapes,
  heads: number,
  expert?: Expert,
): Record<string, TensorSource> {
  const { holds, transposed = false, stacked, interleaved, splitByHead } = module;
  const outputsOf = (linears: readonly string[]): number => sumOf(linears, (name) => shapes[name][0]);
  const shape = shapes[linear];
  const [outputs, inputs] = shape;
  const moduleOutputs = outputsOf(holds);
  const runCount = interleaved ? { rows: outputs, heads }[interleaved] : 1;
  const runs = { length: outputs / runCount, step: moduleOutputs / runCount };
  const startInModule = outputsOf(holds.slice(0, holds.indexOf(linear))) / runCount;
  const start = stacked ? expert!.index * moduleOutputs + startInModule : startInModule;
  const rows = [start, start + (runCount - 1) * runs.step + runs.length] as const;
  const place = interleaved ? { rows, runs } : { rows };

  const stackAxes = stacked ? [expert!.count] : splitByHead ? [heads] : [];
  const height = splitByHead ? moduleOutputs / heads : moduleOutputs;
  const storedShape = [...stackAxes, ...transposed ? [inputs, height] : [height, inputs]];
  const path = module.name.replace("*", `${expert?.index}`);
  const weight = { name: stacked ? path : `${path}.weight`, storedShape, transposed, ...place, shape };
  if (!module.bias) return { weight };
  const name = stacked ? stackedBiasName(path) : `${path}.bias`;
  return { weight, bias: { name, storedShape: [...stackAxes, height], transposed: false, ...place, shape: [outputs] } };
}

/** The name of the biases of a stack of experts, which is either a module's weight or a parameter of its own. */
function stackedBiasName(stack: string): string {
  return stack.endsWith(".weight") ? stack.replace(/weight$/, "bias") : `${stack}_bias`;
}
