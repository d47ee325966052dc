/** The tensors of a GGUF file, and the types that llama-quantize gives them when it has an importance matrix. */
import { range, sumOf } from "../../../base/array.ts";
import { LAYER_INPUT } from "../../block_tensors.ts";
import { type Decoder, sitesByBlock } from "../../decoder.ts";
import { attentionIn, expertPrefix, expertsIn, expertSites, type Site, sitesProducedBy } from "../../sites.ts";
import type { GgmlType } from "../ggml/type.ts";
import { Q6_K } from "../ggml/types/q6_k.ts";
import { Q8_0 } from "../ggml/types/q8_0.ts";

/** The kinds of tensor that llama.cpp's `llama_tensor_get_type` has rules for, under its names for them. */
export type TensorKind = "token_embd" | "attn_k" | "attn_v" | "attn_output" | "ffn_down" | "output";

/** What those rules ask about a tensor. */
export interface RuleInput {
  /** The tensor's position among the `count` tensors of its kind. */
  readonly index: number;
  readonly count: number;
  readonly queriesPerKvHead: number;
  /** llama.cpp's rules for Mixtral apply to any model with exactly eight experts. */
  readonly hasEightExperts: boolean;
}

/** llama.cpp's choice of types for one of its file types. */
export interface TypeRules {
  /** The type of every tensor for which no rule gives another. */
  readonly mainType: GgmlType;
  /**
   * For each kind of tensor, a function that gives another type, or undefined for the usual one. Two rules hold for
   * every file and need no entry: the head is Q6_K, and with eight experts `attn_k` and `attn_v` are Q8_0.
   */
  readonly rules?: Partial<Record<TensorKind, (tensor: RuleInput) => GgmlType | undefined>>;
}

/** A quantized tensor of a GGUF file. */
export interface FileTensor {
  /** The model's tensors that it holds. A fused tensor and a tied table hold several. */
  readonly names: readonly string[];
  /** In a stack of experts, this counts the rows of all of them. */
  readonly rows: number;
  readonly width: number;
  readonly type: GgmlType;
}

/** The families for which llama.cpp fuses all layers that read one input into one tensor. */
const FUSED_FAMILIES = ["gpt2", "phi3"];

/** llama.cpp's `use_more_bits`, which favours the first and the last eighth of the blocks, and every third between. */
export function usesMoreBits({ index, count }: RuleInput): boolean {
  const eighth = Math.floor(count / 8);
  return index < eighth || index >= Math.floor(7 * count / 8) || (index - eighth) % 3 === 2;
}

/** Lists the embeddings, the blocks' linear layers and the head, each with llama.cpp's type for it. */
export function mainTensors(decoder: Decoder, rules: TypeRules): FileTensor[] {
  const { vocabulary, hidden, tied } = decoder;
  const blocks = sitesByBlock(decoder).flatMap((sites, layer) =>
    sites.flatMap((site) => tensorsAt(decoder, rules, layer, site))
  );
  const embedding = fileTensor(["embedding"], vocabulary, hidden, embeddingType(decoder, rules));
  const headNames = tied ? ["embedding", "head.weight"] : ["head.weight"];
  const head = fileTensor(headNames, vocabulary, hidden, headType(decoder, rules));
  return tied ? [...blocks, head] : [embedding, ...blocks, head];
}

/**
 * Lists the tensors of Gemma 4's per-layer inputs. Their table has the type of the embeddings. The two layers of each
 * block that take those inputs in are rounded without a Hessian, so they get 8 bits.
 */
export function layerInputTensors(decoder: Decoder, rules: TypeRules): FileTensor[] {
  const { layerInputs, layers, hidden } = decoder;
  if (!layerInputs) return [];
  const { width } = layerInputs;
  const table = fileTensor(
    ["layerInputs.table"],
    layerInputs.vocabulary,
    layers * width,
    embeddingType(decoder, rules),
  );
  const linears = range(layers).flatMap((layer) => [
    fileTensor([`blocks.${layer}.${LAYER_INPUT.gate}.weight`], width, hidden, Q8_0),
    fileTensor([`blocks.${layer}.${LAYER_INPUT.projection}.weight`], hidden, width, Q8_0),
  ]);
  return [table, ...linears];
}

function fileTensor(names: string[], rows: number, width: number, type: GgmlType): FileTensor {
  return { names, rows, width, type: width % type.blockSize === 0 ? type : type.standIn! };
}

function ruleInput(decoder: Decoder, index = 0, count = 1): RuleInput {
  const hasEightExperts = expertsIn(sitesByBlock(decoder).flat())?.experts.count === 8;
  return { index, count, queriesPerKvHead: decoder.heads / decoder.kvHeads, hasEightExperts };
}

function headType(decoder: Decoder, { rules }: TypeRules): GgmlType {
  return rules?.output?.(ruleInput(decoder)) ?? Q6_K;
}

function embeddingType(decoder: Decoder, typeRules: TypeRules): GgmlType {
  if (decoder.tied) return headType(decoder, typeRules);
  return typeRules.rules?.token_embd?.(ruleInput(decoder)) ?? typeRules.mainType;
}

/** The file's tensors for the layers that read one site. With experts, each tensor stacks one layer of all of them. */
function tensorsAt(decoder: Decoder, rules: TypeRules, layer: number, site: Site): FileTensor[] {
  const prefix = `blocks.${layer}.${site.experts ? expertPrefix() : ""}`;
  const copies = site.experts?.count ?? 1;
  const isFused = FUSED_FAMILIES.includes(decoder.family);
  return (site.experts ? expertSites(site) : [site]).flatMap((input) => {
    const linearsByTensor = isFused ? [input.linears] : input.linears.map((linear) => [linear]);
    return linearsByTensor.map((linears) => {
      const names = linears.map(({ name }) => name);
      const rows = copies * sumOf(linears, ({ outputs }) => outputs);
      const type = linearType(decoder, rules, layer, kindOf(decoder, layer, input, names));
      return fileTensor(names.map((name) => `${prefix}${name}.weight`), rows, input.width, type);
    });
  });
}

/** The kind of the tensor that holds these `linears` of a site. A fused `attn_qkv` counts as `attn_v`. */
function kindOf(decoder: Decoder, layer: number, { producer }: Site, linears: string[]): TensorKind | undefined {
  if (producer.kind === "product") return "ffn_down";
  if (producer.kind === "attention") return "attn_output";
  const sites = sitesByBlock(decoder)[layer];
  const valueLayer = valueLayerIn(sites);
  const keyLayer = attentionIn(sites)?.producer.key;
  if (linears.some((linear) => linear === valueLayer)) return "attn_v";
  if (linears.some((linear) => linear === keyLayer)) return "attn_k";
  return undefined;
}

function linearType(decoder: Decoder, { mainType, rules }: TypeRules, layer: number, kind?: TensorKind): GgmlType {
  if (!kind) return mainType;
  let input = ruleInput(decoder, layer, decoder.layers);
  if (kind === "attn_v") {
    // llama.cpp counts these tensors as it meets them, and a block with shared KV has none.
    const hasValues = sitesByBlock(decoder).map((sites) => valueLayerIn(sites) !== undefined);
    input = ruleInput(decoder, hasValues.slice(0, layer).filter(Boolean).length, hasValues.filter(Boolean).length);
  }
  if (input.hasEightExperts && (kind === "attn_k" || kind === "attn_v")) return Q8_0;
  return rules?.[kind]?.(input) ?? mainType;
}

/**
 * The layer of a block that llama.cpp takes for `attn_v`, if there is one. In a delta net it is the fused q, k and v.
 */
function valueLayerIn(sites: readonly Site[]): string | undefined {
  const attention = attentionIn(sites)?.producer;
  if (!attention) return sitesProducedBy("delta", sites).at(0)?.producer.qkv;
  const hasValueLayer = attention.kvSourceLayer === undefined && attention.value !== attention.key;
  return hasValueLayer ? attention.value : undefined;
}
