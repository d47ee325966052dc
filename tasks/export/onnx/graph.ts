/** A whole decoder as one ONNX graph, traced from the forward pass that eval runs. */
import { range } from "../../../base/array.ts";
import { mapValues, underPrefix, withPrefix } from "../../../base/records.ts";
import type { Progress } from "../../../base/reporter.ts";
import { lowerNode } from "../../../kernels/cpu/lower.ts";
import { QuantizerLowering } from "../../../kernels/cpu/lower_quantizer.ts";
import type { OnnxBuilder } from "../../../kernels/cpu/onnx_builder.ts";
import { type Graph, Node, type Operand } from "../../../kernels/graph.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { trace } from "../../../kernels/trace.ts";
import type { Rope } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { capped, headInput } from "../../../models/head.ts";
import { scaledEmbedding } from "../../../models/embedding.ts";
import type { Network } from "../../../models/network.ts";
import { rowPieces } from "../checkpoint_model.ts";
import type { DataFile } from "./data_file.ts";
import { matMulNBits } from "./matmul_nbits.ts";
import { Sequence } from "./sequence.ts";

/**
 * The number of tokens while tracing. It is a prime larger than any width, so an axis depends on the number of tokens
 * exactly if its length is a multiple of this.
 */
const TOKENS = 2 ** 31 - 1;

/**
 * A tensor in a trace. Its `value` is the name of a value in the ONNX graph. For a quantized weight it is instead a
 * function that adds the product with that weight to the graph.
 */
class Placeholder implements Tensor {
  readonly dtype = "f32";
  constructor(readonly shape: readonly number[], readonly value: string | ((x: string) => string)) {}
  [Symbol.dispose](): void {}
}

/** Adds a network to `onnx`, block by block, and its tensors to `data`. */
export class DecoderGraph {
  readonly #sequence: Sequence;

  constructor(private onnx: OnnxBuilder, private data: DataFile, private network: Network) {
    const { activations, kv } = network.scheme;
    this.#sequence = new Sequence(onnx, network.model.decoder, Boolean(activations || kv));
  }

  /** With `tied`, the embedding table serves as the head. `progress` advances once a block. */
  async build(tied: boolean, progress: Progress): Promise<void> {
    const { onnx } = this;
    const { model, scheme } = this.network;
    const { decoder, shapes } = model;
    const { hidden, vocabulary, logitCap } = decoder;
    const positions: Record<string, Placeholder> = {};
    if (decoder.rope) Object.assign(positions, this.#ropeTables(decoder.rope));
    if (decoder.localRope) Object.assign(positions, withPrefix("local.", this.#ropeTables(decoder.localRope)));
    if (decoder.queryScaling) {
      positions.queryScales = new Placeholder([TOKENS, 1, 1], this.#sequence.queryScales(decoder.queryScaling));
    }
    const embedding = await this.#store("embedding");
    const embedded = new Placeholder([TOKENS, hidden], onnx.op("Gather", [embedding, this.#sequence.ids]));
    let stream = this.#lower((graph) => scaledEmbedding(graph, decoder, embedded));
    if (shapes.has("positions")) {
      const table = await this.#store("positions");
      stream = onnx.op("Add", [stream, onnx.op("Gather", [table, this.#sequence.positions])]);
    }
    for (const layer of range(decoder.layers)) {
      const block = { decoder, layer, weights: await this.#blockWeights(layer), scheme, positions };
      stream = this.#lower(
        (graph) => new BlockPass(graph, block).run(new Placeholder([TOKENS, hidden], stream)),
        layer,
      );
      progress.advance();
    }
    const norm = await this.#storeGroup("norm.");
    stream = this.#lower((graph) => headInput(graph, decoder, new Placeholder([TOKENS, hidden], stream), norm));
    const head = [tied ? embedding : await this.#store("head.weight")];
    if (shapes.has("head.bias")) head.push(await this.#store("head.bias"));
    const logits = new Placeholder([TOKENS, vocabulary], onnx.op("Gemm", [stream, ...head], { transB: 1 }));
    this.#sequence.finish(this.#lower((graph) => capped(graph, logits, logitCap)));
  }

  #ropeTables(rope: Rope): Record<string, Placeholder> {
    const shape = [TOKENS, rope.frequencies.length];
    return mapValues(this.#sequence.ropeTables(rope), (name) => new Placeholder(shape, name));
  }

  /** Stores one of the model's tensors. Weights and tables keep the checkpoint's float type, and the rest is f32. */
  #store(name: string): Promise<string> {
    const { model } = this.network;
    const dtype = /(^embedding|^positions|\.weight)$/.test(name) ? model.dtype : "f32";
    return this.data.addFloats(name, dtype, model.shapes.get(name)!, rowPieces(model, [name]));
  }

  /** Stores the tensors under `prefix` that `placeholders` lacks, and adds them to it. */
  async #storeGroup(
    prefix: string,
    placeholders: Record<string, Placeholder> = {},
  ): Promise<Record<string, Placeholder>> {
    const shapes = underPrefix(prefix, Object.fromEntries(this.network.model.shapes));
    for (const [name, shape] of Object.entries(shapes)) {
      placeholders[name] ??= new Placeholder(shape, await this.#store(prefix + name));
    }
    return placeholders;
  }

  async #blockWeights(layer: number): Promise<Record<string, Placeholder>> {
    const { onnx, data, network } = this;
    const prefix = `blocks.${layer}.`;
    const placeholders: Record<string, Placeholder> = {};
    for (const [linear, weight] of Object.entries(await network.quantized?.(layer) ?? {})) {
      const product = await matMulNBits(onnx, data, prefix + linear, weight);
      placeholders[`${linear}.weight`] = new Placeholder(weight.codes.shape.toReversed(), product);
      const { bias } = weight;
      if (!bias) continue;
      const stored = await data.addFloats(`${prefix}${linear}.bias`, "f32", bias.shape, [bias]);
      placeholders[`${linear}.bias`] = new Placeholder(bias.shape, stored);
    }
    return await this.#storeGroup(prefix, placeholders);
  }

  /** Lowers a trace as the CPU back end does, but for any number of tokens, and with the cache of `layer`. */
  #lower(build: (graph: Graph) => Operand, layer?: number): string {
    const { nodes, inputs, outputs } = trace((graph) => ({ result: build(graph) }));
    const quantizers = new QuantizerLowering(this.onnx, { portable: true });
    const values = new Map([...inputs].map(([node, input]) => [node, (input as Placeholder).value]));
    for (const node of nodes.filter((node) => !inputs.has(node))) {
      const weight = values.get(node.operands[1]);
      const operands = node.operands.map((operand) => values.get(operand) as string);
      if (typeof weight === "function") values.set(node, weight(operands[0]));
      else if (node.operation.kind === "attention") values.set(node, this.#sequence.attend(layer!, operands));
      else values.set(node, lowerNode(this.onnx, quantizers, withDynamicLength(node), operands));
    }
    return values.get(outputs.get("result")!) as string;
  }
}

/** Gives the node with −1 as the length of the axis that depends on the number of tokens. */
function withDynamicLength({ id, operation, operands, shape }: Node): Node {
  const target = shape.map((length) => (length % TOKENS === 0 ? -1 : length));
  return new Node(id, operation.kind === "reshape" ? { ...operation, target } : operation, operands, target);
}
