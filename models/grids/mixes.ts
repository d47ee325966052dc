/** llama.cpp's named files, each of which mixes ggml's types: their sizes, and the best use of those sizes. */
import { range, sizeOf, sumOf } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import { GGML, ggmlBytes, type GgmlType } from "../../formats/ggml.ts";
import { LAYER_INPUT } from "../block_tensors.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { unusualParts } from "../parts.ts";
import { attentionIn, expertPrefix, expertsIn, expertSites, madeBy, type Site } from "../sites.ts";

/** Each file's main type, the narrowest that we let a tensor have, and llama.cpp's number for the file. */
export const MIXES = {
  q2_k: { type: "Q2_K", least: "Q2_K", number: 10 },
  q3_k_m: { type: "Q3_K", least: "Q2_K", number: 12 },
  q4_k_m: { type: "Q4_K", least: "Q3_K", number: 15 },
  q5_k_m: { type: "Q5_K", least: "Q4_K", number: 17 },
  q6_k: { type: "Q6_K", least: "Q5_K", number: 18 },
  iq4_nl: { type: "IQ4_NL", least: "Q3_K", number: 25 },
  iq4_xs: { type: "IQ4_XS", least: "Q3_K", number: 30 },
} as const satisfies Record<string, { type: GgmlType; least: GgmlType; number: number }>;

/** The name of a file. */
export type Mix = keyof typeof MIXES;

/** Whether `--grid` names one. */
export function isMix(grid: string | undefined): grid is Mix {
  return grid !== undefined && grid in MIXES;
}

/** The type of each of a `Model`'s quantized tensors. One name without a number stands for a layer of all experts. */
export type Types = Readonly<Record<string, GgmlType>>;

/** The type of a tensor, if it is quantized. */
export function typeOf(types: Types, tensor: string): GgmlType | undefined {
  return types[tensor.replace(/expert\.\d+\./, expertPrefix())];
}

/** Why no `Losses` can be measured of a model, as a sentence for its result; undefined if they can. */
export function whyUnmeasured(decoder: Decoder): string | undefined {
  const parts = unusualParts(decoder).filter((part) => part === "experts" || part === "linear attention");
  if (parts.length === 0) return undefined;
  return `The tensors have llama.cpp's own types, since their losses cannot be measured through ${parts.join(" or ")}.`;
}

/** By tensor, what each type that fits it adds to the KL divergence. */
export type Losses = Readonly<Record<string, Partial<Record<GgmlType, number>>>>;

/** What must divide every row. */
export const STAND_IN_BLOCK = 32;

/** The types of 32 that take over where 256 does not divide a row. */
const STAND_INS: Partial<Record<GgmlType, GgmlType>> = {
  Q2_K: "IQ4_NL",
  Q3_K: "IQ4_NL",
  IQ4_XS: "IQ4_NL",
  Q4_K: "Q5_0",
  Q5_K: "Q5_1",
  Q6_K: "Q8_0",
};

/** The families for which llama.cpp keeps all layers that read a site in one tensor. */
const FUSED = ["gpt2", "phi3"];
/** A choice of ours that leaves more of the size unused than this share gives way to llama.cpp's. */
const SLACK = 0.015;

/** A tensor of the file: the `Model`'s tensors that it holds, and the type that llama.cpp gives it. */
interface Unit {
  readonly names: readonly string[];
  readonly shape: readonly [rows: number, width: number];
  readonly type: GgmlType;
}

/** The types that any file may give to rows of this width, by rising size. */
export function typesFor(width: number): GgmlType[] {
  const unneeded = width % 256 === 0 ? ["Q5_0", "Q5_1"] : Object.keys(STAND_INS);
  return (Object.keys(GGML) as GgmlType[]).filter((type) => !unneeded.includes(type));
}

/**
 * The types of a file as large as llama.cpp's with an importance matrix. Without `losses` they are its own. With them,
 * all tensors start narrow, and each next byte goes where it saves the most. `decoder.tied` is that of the file.
 */
export function chooseTypes(decoder: Decoder, mix: Mix, losses?: Losses): Types {
  const theirs = unitsOf(decoder, mix);
  const units = [...losses ? reallocated(theirs, mix, losses) : theirs, ...layerInputUnits(decoder, mix)];
  return Object.fromEntries(units.flatMap(({ names, type }) => names.map((name) => [name, type])));
}

function reallocated(theirs: Unit[], mix: Mix, losses: Losses): Unit[] {
  const { type: main, least } = MIXES[mix];
  const bytesOf = ({ shape, type }: Unit): number => ggmlBytes(type, sizeOf(shape));
  const lossOf = ({ names, type }: Unit): number => sumOf(names, (name) => losses[name][type]!);
  // A file keeps to the one 4-bit type of its name, since back ends differ in which they run well.
  const isForeign = (type: GgmlType, width: number): boolean =>
    type.includes("4_") && width % 256 === 0 && type !== (main.includes("4_") ? main : "Q4_K");
  const ladders = theirs.map((unit) =>
    typesFor(unit.shape[1])
      .filter((type) => ggmlBytes(type, 256) >= ggmlBytes(least, 256) && !isForeign(type, unit.shape[1]))
      .map((type) => ({ ...unit, type })).map((unit) => ({ unit, bytes: bytesOf(unit), loss: lossOf(unit) }))
  );
  const [chosen, size] = [ladders.map(([narrowest]) => narrowest), sumOf(theirs, bytesOf)];
  let left = size - sumOf(chosen, ({ bytes }) => bytes);
  for (;;) {
    let best: { index: number; rung: typeof chosen[number]; gain: number } | undefined;
    for (const [index, { bytes, loss }] of chosen.entries()) {
      for (const rung of ladders[index].filter((rung) => rung.bytes > bytes && rung.bytes - bytes <= left)) {
        const gain = (loss - rung.loss) / (rung.bytes - bytes);
        if (!best || gain > best.gain) best = { index, rung, gain };
      }
    }
    if (!best) break;
    left -= best.rung.bytes - chosen[best.index].bytes;
    chosen[best.index] = best.rung;
  }
  const ours = chosen.map(({ unit }) => unit);
  return left <= SLACK * size && sumOf(ours, lossOf) < sumOf(theirs, lossOf) ? ours : theirs;
}

function unitOf(names: string[], shape: Unit["shape"], type: GgmlType): Unit {
  return { names, shape, type: shape[1] % GGML[type].block === 0 ? type : STAND_INS[type]! };
}

function unitsOf(decoder: Decoder, mix: Mix): Unit[] {
  const [{ vocabulary, hidden, tied, family }, main] = [decoder, MIXES[mix].type];
  const unitsAt = (layer: number, site: Site, prefix = "", copies = 1): Unit[] => {
    if (site.experts) {
      return expertSites(site).flatMap((own) => unitsAt(layer, own, expertPrefix(), site.experts!.count));
    }
    return (FUSED.includes(family) ? [site.linears] : site.linears.map((linear) => [linear])).map((linears) => {
      const names = linears.map(({ name }) => name);
      return unitOf(
        names.map((name) => `blocks.${layer}.${prefix}${name}.weight`),
        [copies * sumOf(linears, ({ outputs }) => outputs), site.width],
        widerTypes(decoder, layer, site, names)[mix] ?? main,
      );
    });
  };
  return [
    ...(tied ? [] : [unitOf(["embedding"], [vocabulary, hidden], main)]),
    ...sitesByBlock(decoder).flatMap((sites, layer) => sites.flatMap((site) => unitsAt(layer, site))),
    unitOf([...(tied ? ["embedding"] : []), "head.weight"], [vocabulary, hidden], "Q6_K"),
  ];
}

/** The second table has the type that llama.cpp gives the first. The layers that take it in have no Hessian, so 8 bits. */
function layerInputUnits({ layerInputs, layers, hidden, tied }: Decoder, mix: Mix): Unit[] {
  if (!layerInputs) return [];
  const { words, width } = layerInputs;
  const takers = range(layers).flatMap((layer) => [
    unitOf([`blocks.${layer}.${LAYER_INPUT.gate}.weight`], [width, hidden], "Q8_0"),
    unitOf([`blocks.${layer}.${LAYER_INPUT.projection}.weight`], [hidden, width], "Q8_0"),
  ]);
  return [unitOf(["layerInputs.table"], [words, layers * width], tied ? "Q6_K" : MIXES[mix].type), ...takers];
}

/** By file, the type that llama.cpp gives the tensor of these `linears` of `site` in the place of the main one. */
function widerTypes(
  decoder: Decoder,
  layer: number,
  { producer }: Site,
  linears: readonly string[],
): Partial<Record<Mix, GgmlType>> {
  const [{ layers, heads, kvHeads }, blocks] = [decoder, sitesByBlock(decoder)];
  // Its rules for Mixtral go by the number of experts alone.
  const eight = expertsIn(blocks.flat())?.experts.count === 8;
  if (producer.kind === "product") {
    return { q2_k: "Q3_K", q3_k_m: layer < Math.floor(layers / 16) ? "Q5_K" : "Q4_K", ...sixesAt(layer, layers) };
  }
  if (producer.kind === "attention") {
    return eight ? { ...inAll("Q5_K"), q6_k: "Q6_K" } : { q2_k: "Q3_K", q3_k_m: "Q4_K" };
  }
  const values = blocks.map(valuesIn);
  const holds = (linear?: string): boolean => linears.includes(linear!);
  if (eight && (holds(values[layer]) || holds(attentionIn(blocks[layer])?.producer.key))) return inAll("Q8_0");
  if (!holds(values[layer])) return {};
  const [index, count] = [values.slice(0, layer), values].map((some) => some.filter(Boolean).length);
  const shared = heads >= 4 * kvHeads;
  return {
    q2_k: shared ? "Q4_K" : "Q3_K",
    q3_k_m: index < 2 ? "Q5_K" : "Q4_K",
    ...(shared && { iq4_nl: "Q5_K", iq4_xs: "Q5_K" }),
    ...sixesAt(index, count),
  };
}

/** The layer of a block that llama.cpp takes for that of its values, if it has one. */
function valuesIn(sites: readonly Site[]): string | undefined {
  const attention = attentionIn(sites)?.producer;
  if (!attention) return madeBy("delta", sites).at(0)?.producer.joined;
  return attention.borrows === undefined && attention.value !== attention.key ? attention.value : undefined;
}

/** Of `count` tensors of one kind, llama.cpp favours the first and last eighth, and every third between. */
function sixesAt(index: number, count: number): Partial<Record<Mix, GgmlType>> {
  const eighth = Math.floor(count / 8);
  const favoured = index < eighth || index >= Math.floor(7 * count / 8) || (index - eighth) % 3 === 2;
  return favoured ? { q4_k_m: "Q6_K", q5_k_m: "Q6_K" } : {};
}

function inAll(type: GgmlType): Record<Mix, GgmlType> {
  return mapValues<Mix, unknown, GgmlType>(MIXES, () => type);
}
