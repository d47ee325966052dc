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
import { type Network, scaledEmbedding } from "../../../models/network.ts";
import { rowPieces } from "../stock.ts";
import type { DataFile } from "./data_file.ts";
import { matMulNBits } from "./matmul_nbits.ts";
import { Sequence } from "./sequence.ts";

/** The number of tokens while tracing: a prime beyond any width, so that its multiples are the lengths that vary. */
const TOKENS = 2 ** 31 - 1;

/** Stands in a trace for a value of the ONNX graph, or for a quantized weight, by which one can only multiply. */
class Stand implements Tensor {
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
    const { onnx, network: { model: { decoder, shapes }, scheme } } = this;
    const { rope, localRope, hidden, vocabulary, logitCap } = decoder;
    const tables = (own: Rope): Record<string, Stand> =>
      mapValues(this.#sequence.ropeTables(own), (name) => new Stand([TOKENS, own.frequencies.length], name));
    const positions = { ...(rope && tables(rope)), ...(localRope && withPrefix("local.", tables(localRope))) };
    const embedding = await this.#store("embedding");
    const words = new Stand([TOKENS, hidden], onnx.op("Gather", [embedding, this.#sequence.ids]));
    let stream = this.#lower((graph) => scaledEmbedding(graph, decoder, words));
    if (shapes.has("positions")) {
      stream = onnx.op("Add", [stream, onnx.op("Gather", [await this.#store("positions"), this.#sequence.positions])]);
    }
    for (const layer of range(decoder.layers)) {
      const block = { decoder, layer, weights: await this.#blockWeights(layer), scheme, positions };
      stream = this.#lower((graph) => new BlockPass(graph, block).run(new Stand([TOKENS, hidden], stream)), layer);
      progress.advance();
    }
    const norm = await this.#group("norm.");
    stream = this.#lower((graph) => headInput(graph, decoder, new Stand([TOKENS, hidden], stream), norm));
    const head = [tied ? embedding : await this.#store("head.weight")];
    if (shapes.has("head.bias")) head.push(await this.#store("head.bias"));
    const logits = new Stand([TOKENS, vocabulary], onnx.op("Gemm", [stream, ...head], { transB: 1 }));
    this.#sequence.finish(this.#lower((graph) => capped(graph, logits, logitCap)));
  }

  /** Weights and tables have the checkpoint's type; the rest is f32. */
  #store(name: string): Promise<string> {
    const { model } = this.network;
    const dtype = /(^embedding|^positions|\.weight)$/.test(name) ? model.dtype : "f32";
    return this.data.addFloats(name, dtype, model.shapes.get(name)!, rowPieces(model, [name]));
  }

  /** Stores the tensors under `prefix` that `stands` lacks, and adds them to it. */
  async #group(prefix: string, stands: Record<string, Stand> = {}): Promise<Record<string, Stand>> {
    for (const [name, shape] of Object.entries(underPrefix(prefix, Object.fromEntries(this.network.model.shapes)))) {
      stands[name] ??= new Stand(shape, await this.#store(prefix + name));
    }
    return stands;
  }

  async #blockWeights(layer: number): Promise<Record<string, Stand>> {
    const { onnx, data, network } = this;
    const prefix = `blocks.${layer}.`;
    const stands: Record<string, Stand> = {};
    for (const [linear, weight] of Object.entries(await network.quantized?.(layer) ?? {})) {
      const product = await matMulNBits(onnx, data, prefix + linear, weight);
      stands[`${linear}.weight`] = new Stand(weight.codes.shape.toReversed(), product);
      const { bias } = weight;
      if (!bias) continue;
      const stored = await data.addFloats(`${prefix}${linear}.bias`, "f32", bias.shape, [bias]);
      stands[`${linear}.bias`] = new Stand(bias.shape, stored);
    }
    return await this.#group(prefix, stands);
  }

  /** Lowers a trace as the CPU back end does, but for any number of tokens, and with the cache of `layer`. */
  #lower(build: (graph: Graph) => Operand, layer?: number): string {
    const { nodes, inputs, outputs } = trace((graph) => ({ result: build(graph) }));
    const quantizers = new QuantizerLowering(this.onnx, { portable: true });
    const values = new Map([...inputs].map(([node, stand]) => [node, (stand as Stand).value]));
    for (const node of nodes.filter((node) => !inputs.has(node))) {
      const { operation } = node;
      const weight = values.get(node.operands[1]);
      const operands = node.operands.map((operand) => values.get(operand) as string);
      values.set(
        node,
        typeof weight === "function"
          ? weight(operands[0])
          : operation.kind === "attention"
          ? this.#sequence.attend(layer!, operands)
          : lowerNode(this.onnx, quantizers, ofAnyLength(node), operands),
      );
    }
    return values.get(outputs.get("result")!) as string;
  }
}

/** The node with −1 for the length that grows with the tokens. */
function ofAnyLength({ id, operation, operands, shape }: Node): Node {
  const target = shape.map((length) => (length % TOKENS === 0 ? -1 : length));
  return new Node(id, operation.kind === "reshape" ? { ...operation, target } : operation, operands, target);
}
