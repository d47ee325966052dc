/** The backward pass through an unquantized model, for callers that want the gradient at every linear layer. */
import { range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { uploadAll } from "../../kernels/transfer.ts";
import { residualOf } from "../../models/carried.ts";
import { type Model, sitesOf } from "../../models/decoder.ts";
import type { ExpertGradients, ExpertObserver } from "../../models/expert_layer.ts";
import { BlockPass } from "../../models/forward.ts";
import { headInput } from "../../models/head.ts";
import { embed } from "../../models/embedding.ts";
import { int8Weights } from "../../models/int8.ts";
import { loadBlock } from "../../models/load_block.ts";
import { loadPositions } from "../../models/positions.ts";
import { readGroup } from "../../models/read_tensors.ts";
import { type LendWindow, routeAhead, type RoutedWindows } from "../../models/route_windows.ts";
import { linearsOf } from "../../models/sites.ts";
import type { Spool } from "../../workflow/spool.ts";
import { backwardPass, type Loss, type Segment } from "./pass.ts";

/** One window's gradients in a block. */
export interface BlockGradients {
  /** The gradient of the residual stream where it enters the block. */
  readonly stream: Operand;
  /** For each quantized layer outside the experts, by name, its input and the loss's gradient for its output. */
  readonly linears: ExpertGradients["linears"];
}

/**
 * Computes something from what each window shows at one place in the model. It is disposed when the pass has gone by.
 */
export interface Observer<Shown> extends Disposable {
  /** Adds to the graph whatever is to be computed for one window. */
  observe(graph: Graph, shown: Shown): Record<string, Operand>;
  /** Receives what `observe` asked for. The tensors are disposed afterwards. */
  collect(results: Tensors): Promise<void>;
  /** Is called after the last window, while the `weights` of that place are still on the device. */
  finish(weights: Tensors): Promise<void>;
}

/** A model, some text and a loss, and who is to see the gradients. */
export interface GradientJob {
  readonly model: Model;
  /** Equally long windows of token ids. The last token of each is only a target, so the model does not read it. */
  readonly windows: readonly Int32Array[];
  /** A function of the head's inputs. */
  readonly loss: Loss;
  /** The bytes that one block's experts may keep on the device. The others are read again for every window. */
  readonly expertRoom: number;
  /** Whether the blocks' linear layers multiply in int8, which needs a back end with `fastInt8`. Experts never do. */
  readonly int8?: boolean;
  /** Gives a window's stream after a block, if an earlier pass has kept those. */
  streamAfter?(layer: number, window: number): Promise<Tensor>;
  observeBlock(layer: number): Observer<BlockGradients> & { readonly experts?: ExpertObserver };
  /** Makes an observer of the head's input. */
  observeHead?(): Observer<Operand>;
  /** Is called whenever all windows have passed a block or the last norm, in either direction. */
  onSegment?(): void;
}

/** Shows the observers the loss's gradients, from the last block to the first. Returns the loss. */
export async function modelGradients(backend: Backend, spool: Spool, job: GradientJob): Promise<number> {
  const { model, windows } = job;
  const { decoder } = model;
  using positions = loadPositions(backend, decoder, windows[0].length, range(windows[0].length - 1));

  const loadBlockSegment = async (layer: number): Promise<Segment> => {
    const weights = await loadBlock(backend, { model, scheme: {} }, layer, job.expertRoom);
    if (job.int8) {
      Object.assign(weights, await int8Weights(backend, sitesOf(decoder, layer), weights, { hadamard: true }));
    }
    const observer = job.observeBlock(layer);
    const block = { decoder, layer, weights, scheme: {}, positions };
    let routed: RoutedWindows | undefined;
    const segment = observedSegment(weights, observer, (graph, input, window) => {
      const pass = new BlockPass(graph, routed!(window), observer.experts);
      const output = pass.run(input);
      return {
        output,
        watched: pass.seen.outputs,
        observe: (outputGradients, inputGradient) =>
          observer.observe(graph, {
            stream: residualOf(graph, decoder, inputGradient),
            linears: linearGradients(pass, outputGradients),
          }),
      };
    });
    return {
      ...segment,
      async prepare(inputs): Promise<void> {
        const lend: LendWindow = async (window, loans) => loans.use(await inputs.get(window)).tensor;
        routed = await routeAhead(backend, block, windows.length, lend);
      },
      [Symbol.dispose](): void {
        routed?.[Symbol.dispose]();
        segment[Symbol.dispose]();
      },
    };
  };
  const loadNormSegment = async (): Promise<Segment> => {
    const weights = uploadAll(backend, await readGroup(model, "norm."));
    const observer = job.observeHead?.();
    return observedSegment(weights, observer, (graph, input) => {
      const output = headInput(graph, decoder, input, weights);
      return { output, observe: () => observer?.observe(graph, output) ?? {} };
    });
  };

  return await backwardPass(backend, spool, {
    windows: windows.length,
    input: (window) => embed(backend, model, windows[window].subarray(0, -1)),
    knownOutput: job.streamAfter,
    segments: [...range(decoder.layers).map((layer) => () => loadBlockSegment(layer)), loadNormSegment],
    loss: job.loss,
    onSegment: job.onSegment,
  });
}

/** A segment that owns its weights and its observer. */
function observedSegment<Shown>(
  weights: Tensors,
  observer: Observer<Shown> | undefined,
  trace: Segment["trace"],
): Segment {
  return {
    trace,
    async collect(observed): Promise<void> {
      using results = observed;
      await observer?.collect(results);
    },
    finish: () => observer?.finish(weights),
    [Symbol.dispose](): void {
      observer?.[Symbol.dispose]();
      weights[Symbol.dispose]();
    },
  };
}

function linearGradients(pass: BlockPass, outputGradients: Record<string, Operand>): BlockGradients["linears"] {
  const linears: BlockGradients["linears"] = {};
  for (const site of pass.sites) {
    const { input } = pass.seen.sites[site.name];
    for (const name of linearsOf(site)) linears[name] = { input, gradient: outputGradients[name] };
  }
  return linears;
}
