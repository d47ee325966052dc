import { type Decoder, sitesByBlock } from "../decoder.ts";
import { linearShapes, linearsOf, madeBy, type Site } from "../sites.ts";

/** A module of a checkpoint that holds one linear layer, or several fused into one. */
export interface LinearModule {
  /** Its name inside a block. */
  readonly name: string;
  /** The layers whose outputs it concatenates, in order. */
  readonly holds: readonly string[];
  readonly bias: boolean;
  /** Whether its weight is stored `[in, out]`. */
  readonly transposed?: boolean;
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
  readonly linears: readonly LinearModule[];
  readonly norm: string;
  readonly head: string;
  /** Matches the tensors that are constants, not weights, and that some versions of transformers saved. */
  readonly buffers: RegExp;
}

/** Where a tensor of a `Model` lies in a checkpoint: transpose the stored tensor if asked, then take its `rows`. */
export interface TensorSource {
  /** The stored tensor's name. */
  readonly name: string;
  /** The stored tensor's shape. */
  readonly storedShape: readonly number[];
  readonly transposed: boolean;
  /** `[start, end)`. With `transposed`, these are columns of the stored tensor. */
  readonly rows: readonly [number, number];
  /** The shape of the result. */
  readonly shape: readonly number[];
}

/** The source of a tensor that is stored as it is. */
export function wholeTensor(name: string, shape: readonly number[]): TensorSource {
  return { name, storedShape: shape, transposed: false, rows: [0, shape[0]], shape };
}

/** The source of each of a `Model`'s tensors in a checkpoint that has the prefix and stores its head separately. */
export function tensorSources(decoder: Decoder, layout: Layout): Map<string, TensorSource> {
  const { hidden, vocabulary } = decoder;
  const sources = new Map<string, TensorSource>();

  const addWhole = (canonical: string, name: string, shape: number[]): void => {
    sources.set(canonical, wholeTensor(name, shape));
  };
  const addNorm = (canonical: string, module: string, width: number): void => {
    addWhole(`${canonical}.gain`, `${module}.weight`, [width]);
    if (decoder.norm === "layer") addWhole(`${canonical}.bias`, `${module}.bias`, [width]);
  };
  const addLinear = (
    canonical: string,
    block: string,
    linear: string,
    shapes: Record<string, [number, number]>,
  ): void => {
    const { name, holds, bias, transposed = false } = layout.linears.find(({ holds }) => holds.includes(linear))!;
    const outputsOf = (linears: readonly string[]): number => linears.reduce((sum, part) => sum + shapes[part][0], 0);
    const [outputs, inputs] = shapes[linear];
    const start = outputsOf(holds.slice(0, holds.indexOf(linear)));
    const rows = [start, start + outputs] as const;
    const fused = outputsOf(holds);
    const storedShape = transposed ? [inputs, fused] : [fused, inputs];
    const stored = `${block}.${name}`;
    sources.set(`${canonical}.weight`, {
      name: `${stored}.weight`,
      storedShape,
      transposed,
      rows,
      shape: shapes[linear],
    });
    if (!bias) return;
    sources.set(`${canonical}.bias`, {
      name: `${stored}.bias`,
      storedShape: [fused],
      transposed: false,
      rows,
      shape: [outputs],
    });
  };

  addWhole("embedding", `${layout.prefix}${layout.embedding}.weight`, [vocabulary, hidden]);
  if (layout.positions) addWhole("positions", `${layout.prefix}${layout.positions}.weight`, [decoder.context, hidden]);
  for (const [layer, sites] of sitesByBlock(decoder).entries()) {
    const block = `${layout.prefix}${layout.blocks}.${layer}`;
    const [widths, shapes] = [normWidths(sites), linearShapes(sites)];
    for (const [norm, module] of Object.entries(layout.norms).filter(([norm]) => norm in widths)) {
      addNorm(`blocks.${layer}.${norm}`, `${block}.${module}`, widths[norm]);
    }
    for (const linear of linearsOf(...sites)) addLinear(`blocks.${layer}.${linear}`, block, linear, shapes);
  }
  addNorm("norm", layout.prefix + layout.norm, hidden);
  addWhole("head.weight", `${layout.head}.weight`, [vocabulary, hidden]);
  return sources;
}

function normWidths(sites: readonly Site[]): Record<string, number> {
  return Object.fromEntries([
    ...madeBy("norm", sites).map(({ producer, width }) => [producer.name, width]),
    ...madeBy("attention", sites).flatMap((
      { producer: { queryNorm, keyNorm, headSize } },
    ) => [[queryNorm, headSize], [keyNorm, headSize]]),
  ]);
}
