import { type NdArray, range } from "../../../base/array.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { gradients } from "../../../kernels/gradients.ts";
import { meanOf } from "../../../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { uploadAll } from "../../../kernels/transfer.ts";
import type { Positions } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { embed } from "../../../models/embedding.ts";
import type { Network } from "../../../models/network.ts";
import { loadPositions } from "../../../models/positions.ts";
import { readGroup } from "../../../models/read_tensors.ts";
import { withGain } from "../../../models/norm.ts";
import type { Spool } from "../../../workflow/spool.ts";
import { crossEntropy } from "../../backward/cross_entropy.ts";
import { backwardPass, type Segment } from "../../backward/pass.ts";
import { Accumulator } from "../accumulator.ts";
import { type HadamardOptions, rotatableBlock, rotateBlock, rotateVectors } from "./rotated_block.ts";

/** What the segments of the model share during one call of `NextTokenLoss.evaluate`. */
interface Evaluation {
  readonly r1: Tensor;
  /** Each block's R2. */
  readonly r2: readonly NdArray[];
  readonly positions: Positions;
  /** Sums the gradient of R1 over all segments, under the name `r1`. */
  readonly r1Gradient: Accumulator;
  /** Receives the gradient of each block's R2. */
  readonly r2Gradients: NdArray[];
}

/** SpinQuant's objective: the next-token loss of the rotated model, with its activations and KV cache quantized. */
export class NextTokenLoss {
  readonly #backend: Backend;
  readonly #network: Network;
  /** Holds each block's unrotated tensors between the steps of training, and the backward pass's activations. */
  readonly #spool: Spool;
  /** The names of each block's tensors in the spool. */
  readonly #tensorNames: string[][] = [];

  private constructor(backend: Backend, network: Network, spool: Spool) {
    this.#backend = backend;
    this.#network = network;
    this.#spool = spool;
  }

  /** Creates the loss. What does not depend on R1 and R2 is folded into each block here, once for all steps. */
  static async prepare(
    backend: Backend,
    network: Network,
    hadamards: HadamardOptions,
    spool: Spool,
  ): Promise<NextTokenLoss> {
    const loss = new NextTokenLoss(backend, network, spool);
    for (const layer of range(network.model.decoder.layers)) {
      const tensors = await rotatableBlock(backend, network.model, layer, hadamards);
      for (const [name, array] of Object.entries(tensors)) await spool.put(name, layer, backend.upload(array));
      loss.#tensorNames.push(Object.keys(tensors));
    }
    return loss;
  }

  /**
   * Returns the mean loss over `windows` of token ids, which must be equally long, and its gradient for each of
   * `rotations`. The first of those is R1, and the R2 of each block follows.
   */
  async evaluate(
    rotations: readonly NdArray[],
    windows: readonly Int32Array[],
  ): Promise<{ loss: number; gradients: NdArray[] }> {
    const backend = this.#backend;
    const { model } = this.#network;
    const { decoder } = model;
    using r1 = backend.upload(rotations[0]);
    using positions = loadPositions(backend, decoder, windows[0].length, range(windows[0].length - 1));
    using lastNorm = uploadAll(backend, await readGroup(model, "norm."));
    using r1Gradient = new Accumulator();
    const evaluation: Evaluation = { r1, r2: rotations.slice(1), positions, r1Gradient, r2Gradients: [] };

    // If the residual stream has a mean of zero, LayerNorm equals RMSNorm, which commutes with a rotation.
    const rotateEmbeddings = (graph: Graph, x: Operand): Operand =>
      rotateVectors(graph, decoder.norm === "layer" ? graph.sub(x, meanOf(graph, x)) : x, r1);
    // The head is not rotated, so R1 is undone before the gain of the last norm.
    const normAndRotateBack = (graph: Graph, x: Operand): Operand =>
      withGain(graph, graph.matmul(graph.norm(x, decoder.epsilon), r1), lastNorm);

    const loss = await backwardPass(backend, this.#spool, {
      windows: windows.length,
      input: (window) => embed(backend, model, windows[window].subarray(0, -1)),
      segments: [
        () => Promise.resolve(r1Segment(evaluation, rotateEmbeddings)),
        ...range(decoder.layers).map((layer) => () => this.#loadBlockSegment(evaluation, layer)),
        () => Promise.resolve(r1Segment(evaluation, normAndRotateBack)),
      ],
      loss: crossEntropy(backend, model, this.#spool, windows.map((tokens) => tokens.subarray(1))),
    });
    return { loss, gradients: [await backend.download(r1Gradient.tensors.r1), ...evaluation.r2Gradients] };
  }

  /**
   * Loads a block and rotates its weights. The backward pass sums the gradients of the rotated weights over all
   * windows, and `finish` then backpropagates those sums to R1 and R2 in one go.
   */
  async #loadBlockSegment(evaluation: Evaluation, layer: number): Promise<Segment> {
    const backend = this.#backend;
    const { model, scheme } = this.#network;
    const { r1, positions, r1Gradient } = evaluation;
    using resources = new DisposableStack();
    const unrotated: Record<string, Tensor> = {};
    for (const name of this.#tensorNames[layer]) {
      unrotated[name] = resources.use(await this.#spool.get(name, layer)).tensor;
    }
    const r2 = resources.use(backend.upload(evaluation.r2[layer]));
    const rotate = (graph: Graph): Record<string, Operand> =>
      rotateBlock(graph, sitesOf(model.decoder, layer), unrotated, r1, r2);
    const rotated = resources.use(await backend.run(rotate));
    const weightGradients = resources.use(new Accumulator());
    const decoder = { ...model.decoder, norm: "rms" as const };
    const block = { decoder, layer, weights: { ...unrotated, ...rotated }, scheme, positions };
    const segmentResources = resources.move();
    return {
      trace: (graph, input) => ({
        output: new BlockPass(graph, block).run(input),
        watched: rotated,
        observe: (gradients) => weightGradients.plus(graph, gradients),
      }),
      collect: (sums) => weightGradients.replace(sums),
      async finish(): Promise<void> {
        const results = await backend.run((graph): Record<string, Operand> => {
          const weightsWithGradients = Object.entries(rotate(graph))
            .map(([name, weight]) => [weight, weightGradients.tensors[name]] as const);
          const rotationGradients = gradients(graph, weightsWithGradients, { r1, r2 });
          return { ...r1Gradient.plus(graph, { r1: rotationGradients.r1 }), r2: rotationGradients.r2 };
        });
        r1Gradient.replace({ r1: results.r1 });
        using r2Gradient = results.r2;
        evaluation.r2Gradients[layer] = await backend.download(r2Gradient);
      },
      [Symbol.dispose]: () => segmentResources.dispose(),
    };
  }
}

/** Returns a segment before or after the blocks, in which R1 is the only tensor that needs a gradient. */
function r1Segment({ r1, r1Gradient }: Evaluation, forward: (graph: Graph, x: Operand) => Operand): Segment {
  return {
    trace: (graph, input) => ({
      output: forward(graph, input),
      watched: { r1 },
      observe: (gradients) => r1Gradient.plus(graph, gradients),
    }),
    collect: (sums) => r1Gradient.replace(sums),
    [Symbol.dispose](): void {},
  };
}
