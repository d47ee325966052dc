import { type NdArray, range } from "../../../base/array.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { gradients } from "../../../kernels/gradients.ts";
import { meanOf } from "../../../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import type { Tensor, Tensors } from "../../../kernels/tensor.ts";
import { evaluate, uploadAll } from "../../../kernels/transfer.ts";
import type { Block, Positions } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { embed, loadPositions, type Network, readGroup } from "../../../models/network.ts";
import { withGain } from "../../../models/norm.ts";
import { headGradient } from "../../head_gradient.ts";
import { Sums, type TensorStore } from "../training.ts";
import { type Online, rotatableBlock, rotateBlock, turned } from "./rotated_block.ts";

/** What one evaluation works on. */
interface Batch {
  /** Each window without its last token, which predicts nothing. */
  readonly inputs: readonly Int32Array[];
  readonly r1: Tensor;
  readonly positions: Positions;
  /** Collects R1's gradient, as "r1". */
  readonly sums: Sums;
}

/** A rotated block on the device. */
interface OpenBlock extends Disposable {
  readonly block: Block;
  readonly r2: Tensor;
  /** Its tensors before the rotations, and those that they changed. */
  readonly plain: Record<string, Tensor>;
  readonly rotated: Tensors;
}

/**
 * SpinQuant's loss: that of the next token, in the rotated model with its activations and KV cache quantized. The
 * shelf keeps each block's input, and the way back computes the block again, so only one block's activations exist.
 */
export class NextTokenLoss {
  readonly #backend: Backend;
  readonly #network: Network;
  readonly #shelf: TensorStore;
  /** The names of each block's tensors, which are on the shelf. */
  readonly #names: string[][] = [];

  private constructor(backend: Backend, network: Network, shelf: TensorStore) {
    this.#backend = backend;
    this.#network = network;
    this.#shelf = shelf;
  }

  /** Folds into each block all that does not depend on the rotations. */
  static async prepare(backend: Backend, network: Network, online: Online, shelf: TensorStore): Promise<NextTokenLoss> {
    const loss = new NextTokenLoss(backend, network, shelf);
    for (const layer of range(network.model.decoder.layers)) {
      const tensors = await rotatableBlock(backend, network.model, layer, online);
      for (const [name, array] of Object.entries(tensors)) await shelf.put(name, layer, backend.upload(array));
      loss.#names.push(Object.keys(tensors));
    }
    return loss;
  }

  /** The mean loss over equally long `windows`, and its gradient for each of `rotations`: R1, then each layer's R2. */
  async evaluate(
    [global, ...local]: readonly NdArray[],
    windows: readonly Int32Array[],
  ): Promise<{ loss: number; gradients: NdArray[] }> {
    const [backend, { model }, shelf] = [this.#backend, this.#network, this.#shelf];
    const { layers, epsilon, norm: kind } = model.decoder;
    using r1 = backend.upload(global);
    using positions = loadPositions(backend, model.decoder, windows[0].length, range(windows[0].length - 1));
    using norm = uploadAll(backend, await readGroup(model, "norm."));
    using sums = new Sums();
    const batch = { inputs: windows.map((tokens) => tokens.subarray(0, -1)), r1, positions, sums };
    const enter = (graph: Graph, x: Operand): Operand =>
      turned(graph, kind === "layer" ? graph.sub(x, meanOf(graph, x)) : x, r1);
    const leave = (graph: Graph, x: Operand): Operand =>
      withGain(graph, graph.matmul(graph.norm(x, epsilon), r1), norm);

    for (const [i, tokens] of batch.inputs.entries()) await shelf.put("words", i, await embed(backend, model, tokens));
    await this.#forward(batch, "words", "stream0", enter);
    for (const layer of range(layers)) {
      using open = await this.#open(batch, layer, local[layer]);
      const pass = (graph: Graph, x: Operand): Operand => new BlockPass(graph, open.block).run(x);
      await this.#forward(batch, `stream${layer}`, `stream${layer + 1}`, pass);
    }
    await this.#forward(batch, `stream${layers}`, "hidden", leave);

    const loss = await headGradient(backend, model, shelf, windows.map((tokens) => tokens.subarray(1)));

    const ofLocal: NdArray[] = [];
    await this.#backward(batch, `stream${layers}`, leave, { r1 }, sums);
    for (const layer of range(layers).reverse()) ofLocal[layer] = await this.#backwardBlock(batch, layer, local[layer]);
    await this.#backward(batch, "words", enter, { r1 }, sums);
    return { loss, gradients: [await backend.download(sums.tensors.r1), ...ofLocal] };
  }

  async #forward(
    { inputs }: Batch,
    from: string,
    to: string,
    map: (graph: Graph, x: Operand) => Operand,
  ): Promise<void> {
    for (const i of inputs.keys()) {
      using x = await this.#shelf.get(from, i);
      await this.#shelf.put(to, i, await evaluate(this.#backend, (graph) => map(graph, x.tensor)));
    }
  }

  /** Carries each "cotangent" from `map`'s output back to its input `from`, and adds the gradients for `operands`. */
  async #backward(
    { inputs }: Batch,
    from: string,
    map: (graph: Graph, x: Operand) => Operand,
    operands: Record<string, Operand>,
    sums: Sums,
  ): Promise<void> {
    for (const i of inputs.keys()) {
      using x = await this.#shelf.get(from, i);
      using loans = new DisposableStack();
      const cotangent = loans.use(await this.#shelf.get("cotangent", i)).tensor;
      const { input, ...summed } = await this.#backend.run((graph): Record<string, Operand> => {
        const { input, ...parts } = gradients(graph, [[map(graph, x.tensor), cotangent]], {
          input: x.tensor,
          ...operands,
        });
        return { input, ...sums.plus(graph, parts) };
      });
      loans.dispose();
      sums.replace(summed);
      await this.#shelf.put("cotangent", i, input);
    }
  }

  /** Sums the gradients for the rotated weights over the batch, and takes them to the rotations once. Returns R2's. */
  async #backwardBlock(batch: Batch, layer: number, rotation: NdArray): Promise<NdArray> {
    using open = await this.#open(batch, layer, rotation);
    using ofWeights = new Sums();
    const pass = (graph: Graph, x: Operand): Operand => new BlockPass(graph, open.block).run(x);
    await this.#backward(batch, `stream${layer}`, pass, open.rotated, ofWeights);
    const found = await this.#backend.run((graph): Record<string, Operand> => {
      const seeds = Object.entries(
        rotateBlock(graph, sitesOf(open.block.decoder, layer), open.plain, batch.r1, open.r2),
      )
        .map(([name, weight]) => [weight, ofWeights.tensors[name]] as const);
      const { r1, r2 } = gradients(graph, seeds, { r1: batch.r1, r2: open.r2 });
      return { ...batch.sums.plus(graph, { r1 }), r2 };
    });
    batch.sums.replace({ r1: found.r1 });
    using ofR2 = found.r2;
    return await this.#backend.download(ofR2);
  }

  async #open({ r1, positions }: Batch, layer: number, rotation: NdArray): Promise<OpenBlock> {
    const { model, scheme } = this.#network;
    using held = new DisposableStack();
    const plain: Record<string, Tensor> = {};
    for (const name of this.#names[layer]) plain[name] = held.use(await this.#shelf.get(name, layer)).tensor;
    const r2 = held.use(this.#backend.upload(rotation));
    const rotated = held.use(
      await this.#backend.run((graph) => rotateBlock(graph, sitesOf(model.decoder, layer), plain, r1, r2)),
    );
    const decoder = { ...model.decoder, norm: "rms" as const };
    const block = { decoder, layer, weights: { ...plain, ...rotated }, scheme, positions };
    const owned = held.move();
    return { block, r2, plain, rotated, [Symbol.dispose]: () => owned.dispose() };
  }
}
