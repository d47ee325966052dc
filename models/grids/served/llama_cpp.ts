/** The tensors of a GGUF file, and the types that llama-quantize gives them when it has an importance matrix. */
import { range, sumOf } from "../../../base/array.ts";
import { LAYER_INPUT } from "../../block_tensors.ts";
import { type Decoder, sitesByBlock } from "../../decoder.ts";
import { EXPERT_MODULES, LLAMA_LIKE } from "../../families/gguf.ts";
import { familyOf } from "../../families/registry.ts";
import { mixerKind } from "../../mixers/registry.ts";
import { expertPrefix, expertsIn, expertSites, mixersIn, type Site, sitesProducedBy } from "../../sites.ts";
import { type GgmlType, LARGE_BLOCK } from "../ggml/type.ts";
import { Q6_K } from "../ggml/types/q6_k.ts";
import { Q8_0 } from "../ggml/types/q8_0.ts";
import { largestTile } from "../transposed_heads.ts";
import type { FileTensor } from "./format.ts";

/** The kinds of tensor that llama.cpp's `llama_tensor_get_type` has rules for, under its names for them. */
export type TensorKind = "token_embd" | "output" | (typeof BLOCK_KINDS)[number];

const BLOCK_KINDS = ["attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"] as const;

/** What those rules ask about a tensor. */
export interface RuleInput {
  /** The tensor's position among the `count` tensors of its kind. */
  readonly index: number;
  readonly count: number;
  readonly queriesPerKvHead: number;
  /** The number of experts in a block, or 0. */
  readonly experts: number;
  /** llama.cpp's rules for Mixtral apply to any model with exactly eight experts. */
  readonly hasEightExperts: boolean;
}

/** llama.cpp's choice of types for one of its file types. */
export interface TypeRules {
  /** The type of every tensor for which no rule gives another. */
  readonly mainType: GgmlType;
  /**
   * For each kind of tensor, a function that gives another type, or undefined for the usual one. The head's usual
   * type is Q6_K, and it is Q8_0 in every file if 256 does not divide its rows.
   */
  readonly rules?: Partial<Record<TensorKind, (tensor: RuleInput) => GgmlType | undefined>>;
  /** The type of `attn_k` and `attn_v` in a model with eight experts, if it is not Q8_0. It overrides their rules. */
  readonly kvTypeWithEightExperts?: GgmlType;
}

/** A quantized tensor of a GGUF file. */
type GgufTensor = FileTensor<GgmlType>;

/** llama.cpp's `use_more_bits`, which favours the first and the last eighth of the blocks, and every third between. */
export function usesMoreBits({ index, count }: RuleInput): boolean {
  const eighth = Math.floor(count / 8);
  return index < eighth || index >= Math.floor(7 * count / 8) || (index - eighth) % 3 === 2;
}

/** Whether a tensor is in the first eighth of those of its kind. */
export function isInFirstEighth({ index, count }: RuleInput): boolean {
  return index < Math.floor(count / 8);
}

/** Lists the embeddings, the blocks' linear layers and the head, each with llama.cpp's type for it. */
export function mainTensors(decoder: Decoder, rules: TypeRules): GgufTensor[] {
  const { vocabulary, hidden, tied } = decoder;
  const blocks = sitesByBlock(decoder).flatMap((sites, layer) =>
    sites.flatMap((site) => tensorsAt(decoder, rules, layer, site))
  );
  const embedding = fileTensor(["token_embd"], ["embedding"], vocabulary, hidden, embeddingType(decoder, rules));
  const headNames = tied ? ["embedding", "head.weight"] : ["head.weight"];
  const head = fileTensor(
    tied ? ["token_embd", "output"] : ["output"],
    headNames,
    vocabulary,
    hidden,
    headType(decoder, rules),
  );
  return tied ? [...blocks, head] : [embedding, ...blocks, head];
}

/**
 * Lists the tensors of Gemma 4's per-layer inputs. Their table has the type of the embeddings. The two layers of each
 * block that take those inputs in are rounded without a Hessian, so they get 8 bits.
 */
export function layerInputTensors(decoder: Decoder, rules: TypeRules): GgufTensor[] {
  const { layerInputs, layers, hidden } = decoder;
  if (!layerInputs) return [];
  const { width } = layerInputs;
  const table = fileTensor(
    ["per_layer_token_embd"],
    ["layerInputs.table"],
    layerInputs.vocabulary,
    layers * width,
    embeddingType(decoder, rules, layers * width),
  );
  const linears = range(layers).flatMap((layer) => [
    fileTensor([`blk.${layer}.inp_gate`], [`blocks.${layer}.${LAYER_INPUT.gate}.weight`], width, hidden, Q8_0),
    fileTensor([`blk.${layer}.proj`], [`blocks.${layer}.${LAYER_INPUT.projection}.weight`], hidden, width, Q8_0),
  ]);
  return [table, ...linears].map((tensor) => ({ ...tensor, isFixed: true }));
}

function fileTensor(modules: string[], names: string[], rows: number, width: number, type: GgmlType): GgufTensor {
  const labels = modules.map((module) => `${module}.weight`);
  return { labels, names, rows, width, type: width % type.blockSize === 0 ? type : type.standIn! };
}

function ruleInput(decoder: Decoder, index = 0, count = 1): RuleInput {
  const experts = expertsIn(sitesByBlock(decoder).flat())?.experts.count ?? 0;
  return { index, count, queriesPerKvHead: decoder.heads / decoder.kvHeads, experts, hasEightExperts: experts === 8 };
}

function headType(decoder: Decoder, { rules }: TypeRules, width = decoder.hidden): GgmlType {
  if (width % LARGE_BLOCK !== 0) return Q8_0;
  return rules?.output?.(ruleInput(decoder)) ?? Q6_K;
}

function embeddingType(decoder: Decoder, typeRules: TypeRules, width = decoder.hidden): GgmlType {
  if (decoder.tied) return headType(decoder, typeRules, width);
  return typeRules.rules?.token_embd?.(ruleInput(decoder)) ?? typeRules.mainType;
}

/** The file's tensors for the layers that read one site. With experts, each tensor stacks one layer of all of them. */
function tensorsAt(decoder: Decoder, rules: TypeRules, layer: number, site: Site): GgufTensor[] {
  const prefix = `blocks.${layer}.${site.experts ? expertPrefix() : ""}`;
  const copies = site.experts?.count ?? 1;
  return (site.experts ? expertSites(site) : [site]).flatMap((input) => {
    const linearsByModule = Map.groupBy(input.linears, ({ name }) => moduleName(decoder, name));
    return [...linearsByModule].map(([module, linears]) => {
      const names = linears.map(({ name }) => name);
      const rows = copies * sumOf(linears, ({ outputs }) => outputs);
      const type = linearType(decoder, rules, layer, kindOf(module));
      const tensors = names.map((name) => `${prefix}${name}.weight`);
      const modules = [`blk.${layer}.${module}`];
      const tile = largestTile(decoder, tensors[0]);
      // A scale for a whole tile takes more bits. Such a tensor is small, so it gets 8.
      if (tile) return { ...fileTensor(modules, tensors, rows * input.width / tile, tile, Q8_0), isFixed: true };
      return fileTensor(modules, tensors, rows, input.width, type);
    });
  });
}

/** llama.cpp's name for the tensor that holds a layer. One that the family does not list has the usual name, or ours. */
function moduleName(decoder: Decoder, linear: string): string {
  const tables = [familyOf(decoder).gguf?.modules ?? {}, LLAMA_LIKE.modules, EXPERT_MODULES];
  const modules = tables.flatMap((table) => Object.entries<readonly string[]>(table));
  return modules.find(([, holds]) => holds.includes(linear))?.[0] ?? linear;
}

/** The kind of a block's tensor, by its name. A fused `attn_qkv` counts as `attn_v`. Latent attention's have none. */
function kindOf(module: string): TensorKind | undefined {
  if (module === "attn_qkv") return "attn_v";
  return BLOCK_KINDS.find((kind) => kind.startsWith("ffn_") ? module.startsWith(kind) : module === kind);
}

function linearType(decoder: Decoder, typeRules: TypeRules, layer: number, kind?: TensorKind): GgmlType {
  const { mainType, rules, kvTypeWithEightExperts = Q8_0 } = typeRules;
  if (!kind) return mainType;
  let input = ruleInput(decoder, layer, decoder.layers);
  if (kind === "attn_v") {
    // llama.cpp counts these tensors as it meets them, and a block with shared KV has none.
    const hasValues = sitesByBlock(decoder).map((sites) => valueLayerIn(sites) !== undefined);
    input = ruleInput(decoder, hasValues.slice(0, layer).filter(Boolean).length, hasValues.filter(Boolean).length);
  } else if (kind.startsWith("ffn_") && input.experts === 0) {
    // Without experts it counts the MLPs too, but takes their total for the number of blocks, even if some have none.
    const earlierBlocks = sitesByBlock(decoder).slice(0, layer);
    input = { ...input, index: earlierBlocks.filter((sites) => sitesProducedBy("product", sites).length > 0).length };
  }
  if (input.hasEightExperts && (kind === "attn_k" || kind === "attn_v")) return kvTypeWithEightExperts;
  return rules?.[kind]?.(input) ?? mainType;
}

/**
 * The layer of a block that llama.cpp takes for `attn_v`, if there is one. In a delta net it is the fused q, k and v.
 */
function valueLayerIn(sites: readonly Site[]): string | undefined {
  return mixersIn(sites).flatMap((mixer) => mixerKind(mixer.kind).valueLayer?.(mixer) ?? []).at(0);
}
