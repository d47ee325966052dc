import { range, sumOf } from "../../base/array.ts";
import { blockTensors } from "../block_tensors.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { expertPrefix, expertsIn, expertSites, linearShapes } from "../sites.ts";

/** A module of a checkpoint that holds one linear layer, or several fused into one. */
export interface LinearModule {
  /** Its name inside a block, where `*` stands for an expert's number. */
  readonly name: string;
  /** The layers whose outputs it concatenates, in order. */
  readonly holds: readonly string[];
  readonly bias: boolean;
  /** Whether its weight is stored `[in, out]`. */
  readonly transposed?: boolean;
  /** Whether it is one tensor `[experts, out, in]`, whose whole name is `name`. */
  readonly stacked?: true;
}

/** The other networks of a checkpoint whose language model is nested, which are carried along but never run. */
export interface Towers {
  /** The modules that hold them. */
  readonly modules: readonly string[];
  /** Their linear layers that write into the stream. */
  readonly writers: readonly string[];
}

/** The names of a family's modules. A norm has a bias if it is a LayerNorm. */
export interface Layout {
  /** What every name but the head's starts with, unless the model was saved without its head. */
  readonly prefix: string;
  readonly embedding: string;
  readonly positions?: string;
  /** The list of blocks. `norms` and `linears` are named from inside one of its entries. */
  readonly blocks: string;
  /** By the name that a site's producer has for a norm. A block has those norms and layers that its sites name. */
  readonly norms: Readonly<Record<string, string>>;
  /** Of the modules that hold a layer, the first counts. */
  readonly linears: readonly LinearModule[];
  /** The modules that take the place of some of those in a checkpoint that stacks its experts. */
  readonly stacked?: readonly LinearModule[];
  /** The whole names of `BlockTensors.others`. */
  readonly others?: Readonly<Record<string, string>>;
  /** What is added to a norm's stored weight to give its gain. */
  readonly gainOffset?: number;
  readonly layerInputs?: { readonly table: string; readonly projection: string; readonly norm: string };
  readonly towers?: Towers;
  /** The module that drafts tokens from the stream for speculative decoding. It is never run either. */
  readonly drafter?: string;
  readonly norm: string;
  readonly head: string;
  /** Matches the tensors that transformers skips: constants that some versions saved, and unused layers. */
  readonly buffers: RegExp;
}

/** Where a tensor of a `Model` lies in a checkpoint: transpose the stored tensor if asked, then take its `rows`. */
export interface TensorSource {
  /** The stored tensor's name. */
  readonly name: string;
  /** The stored tensor's shape. */
  readonly storedShape: readonly number[];
  readonly transposed: boolean;
  /** `[start, end)`. With `transposed`, these are columns of the stored tensor. In a stack they run through all. */
  readonly rows: readonly [number, number];
  /** The shape of the result. */
  readonly shape: readonly number[];
  /** Added to each stored number. */
  readonly offset?: number;
}

/** The source of a tensor that is stored as it is. */
export function wholeTensor(name: string, shape: readonly number[]): TensorSource {
  return { name, storedShape: shape, transposed: false, rows: [0, shape[0]], shape };
}

/** The layout of a checkpoint whose experts are `stacked`, if the family has that form. */
export function withStackedExperts(layout: Layout): Layout {
  return { ...layout, linears: [...layout.stacked ?? [], ...layout.linears] };
}

/** The module that holds a layer. */
export function moduleOf({ linears }: Layout, linear: string): LinearModule {
  return linears.find(({ holds }) => holds.includes(linear))!;
}

/** The source of each of a `Model`'s tensors in a checkpoint that has the prefix and stores its head separately. */
export function tensorSources(decoder: Decoder, layout: Layout): Map<string, TensorSource> {
  const { hidden, vocabulary, layers, layerInputs } = decoder;
  const { prefix, gainOffset: offset } = layout;
  const sources = new Map<string, TensorSource>();

  const addWhole = (canonical: string, name: string, shape: number[]): void => {
    sources.set(canonical, wholeTensor(name, shape));
  };
  const addNorm = (canonical: string, module: string, width: number): void => {
    sources.set(`${canonical}.gain`, { ...wholeTensor(`${module}.weight`, [width]), ...(offset && { offset }) });
    if (decoder.norm === "layer") addWhole(`${canonical}.bias`, `${module}.bias`, [width]);
  };

  addWhole("embedding", `${prefix}${layout.embedding}.weight`, [vocabulary, hidden]);
  if (layout.positions) addWhole("positions", `${prefix}${layout.positions}.weight`, [decoder.context, hidden]);
  if (layerInputs) {
    const [{ table, projection, norm }, { words, width }] = [layout.layerInputs!, layerInputs];
    addWhole("layerInputs.table", `${prefix}${table}.weight`, [words, layers * width]);
    addWhole("layerInputs.projection.weight", `${prefix}${projection}.weight`, [layers * width, hidden]);
    addNorm("layerInputs.norm", prefix + norm, width);
  }
  for (const [layer, sites] of sitesByBlock(decoder).entries()) {
    const [own, block] = [`blocks.${layer}.`, `${prefix}${layout.blocks}.${layer}.`];
    const { norms, linears, others } = blockTensors(decoder, layer);
    const addLinears = (shapes: Shapes, expert?: Expert): void => {
      for (const linear of Object.keys(shapes)) {
        const canonical = `${own}${expert ? expertPrefix(expert.number) : ""}${linear}`;
        for (const [part, source] of linearSources(moduleOf(layout, linear), linear, shapes, expert)) {
          sources.set(`${canonical}.${part}`, { ...source, name: block + source.name });
        }
      }
    };
    for (const [norm, module] of Object.entries(layout.norms).filter(([norm]) => norm in norms)) {
      addNorm(own + norm, block + module, norms[norm]);
    }
    addLinears({ ...linearShapes(sites), ...linears });
    for (const [name, shape] of Object.entries(others)) addWhole(own + name, block + layout.others![name], shape);
    const routed = expertsIn(sites);
    const count = routed?.experts.count ?? 0;
    for (const number of range(count)) addLinears(linearShapes(expertSites(routed!)), { number, count });
  }
  addNorm("norm", prefix + layout.norm, hidden);
  addWhole("head.weight", `${layout.head}.weight`, [vocabulary, hidden]);
  return sources;
}

type Shapes = Record<string, [number, number]>;
type Expert = { readonly number: number; readonly count: number };

/** The sources of a layer's `weight` and any `bias`, named from inside their block. */
function linearSources(
  { name, holds, bias, transposed = false, stacked }: LinearModule,
  linear: string,
  shapes: Shapes,
  expert?: Expert,
): [part: string, source: TensorSource][] {
  const outputsOf = (linears: readonly string[]): number => sumOf(linears, (part) => shapes[part][0]);
  const [shape, fused] = [shapes[linear], outputsOf(holds)];
  const [outputs, inputs] = shape;
  const start = outputsOf(holds.slice(0, holds.indexOf(linear))) + (stacked ? expert!.number * fused : 0);
  const rows = [start, start + outputs] as const;
  if (stacked) return [["weight", { name, storedShape: [expert!.count, fused, inputs], transposed, rows, shape }]];
  const module = name.replace("*", `${expert?.number}`);
  const storedShape = transposed ? [inputs, fused] : [fused, inputs];
  const weight = { name: `${module}.weight`, storedShape, transposed, rows, shape };
  if (!bias) return [["weight", weight]];
  return [["weight", weight], [
    "bias",
    { name: `${module}.bias`, storedShape: [fused], transposed: false, rows, shape: [outputs] },
  ]];
}
