/**
 * The one backward pass through a model, with gradient checkpointing. The forward pass keeps only the input of each
 * segment, such as a block, and the backward pass computes each segment again. So the device holds the weights of one
 * segment and its activations for one window. The kept inputs are in a `Spool`, which moves them to disk if it must.
 */
import { range } from "../../base/array.ts";
import { underPrefix, withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { gradients } from "../../kernels/gradients.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { type BorrowedTensor, bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import type { Spool } from "../../workflow/spool.ts";

/** One tensor for each window of a batch. */
export interface WindowTensors {
  /** Lends a window's tensor until the loan is disposed. */
  get(window: number): Promise<BorrowedTensor>;
  /** Takes over a tensor, in the place of any that the window had. */
  put(window: number, tensor: Tensor): Promise<void>;
  /** Frees a window's tensor. */
  drop(window: number): void;
}

/**
 * A loss. It reads each window's `outputs` of the last segment, puts its gradient for them into `gradients`, and
 * returns its value. It sees all windows at once, so that it needs to read the head only once.
 */
export type Loss = (outputs: WindowTensors, gradients: WindowTensors) => Promise<number>;

/** A part of the model whose weights are on the device together. Disposing it frees them. */
export interface Segment extends Disposable {
  /** Is shown the inputs of all windows before the first of them is traced, in either direction. */
  prepare?(inputs: WindowTensors): Promise<void>;
  /** Adds the segment's forward pass over one window to a graph. */
  trace(graph: Graph, input: Operand, window: number): SegmentTrace;
  /** Takes over the tensors that `SegmentTrace.observe` asked for, once for each window. */
  collect?(observed: Tensors): void | Promise<void>;
  /** Is called when the backward pass has taken all windows through the segment. */
  finish?(): void | Promise<void>;
}

/** A segment's forward pass in a graph, and what is wanted of its backward pass. */
export interface SegmentTrace {
  readonly output: Operand;
  /** The weights or activations whose gradients are wanted, by name. */
  readonly watched?: Readonly<Record<string, Operand>>;
  /**
   * Adds to the graph whatever is to be computed from the gradients of the `watched` values and of the segment's input.
   */
  observe?(gradients: Record<string, Operand>, inputGradient: Operand): Record<string, Operand>;
}

/** What to differentiate. */
export interface BackwardJob {
  readonly windows: number;
  /** Gives a window's input to the first segment, such as its embeddings. */
  input(window: number): Promise<Tensor>;
  /** Gives a window's output of any segment but the last, if those are known. The way forward then skips them. */
  knownOutput?(segment: number, window: number): Promise<Tensor>;
  /** The functions that load the segments, in order. Each is called on the way forward and again on the way back. */
  readonly segments: readonly (() => Promise<Segment>)[];
  readonly loss: Loss;
  /** Is called whenever all windows have passed a segment, in either direction. */
  onSegment?(): void;
}

/** Takes all windows forward through the segments and the loss's gradient back through them. Returns the loss. */
export async function backwardPass(backend: Backend, spool: Spool, job: BackwardJob): Promise<number> {
  const windows = range(job.windows);
  const inputsOf = (segment: number): WindowTensors => windowTensors(spool, `input${segment}`);
  const gradients = windowTensors(spool, "gradient");
  const fetchInputs = async (segment: number): Promise<void> => {
    for (const window of windows) {
      const input = await (segment === 0 ? job.input(window) : job.knownOutput!(segment - 1, window));
      await inputsOf(segment).put(window, input);
    }
  };

  const firstComputed = job.knownOutput ? job.segments.length - 1 : 0;
  await fetchInputs(firstComputed);
  for (const [index, load] of [...job.segments.entries()].slice(firstComputed)) {
    using segment = await load();
    await segment.prepare?.(inputsOf(index));
    for (const window of windows) {
      using input = await inputsOf(index).get(window);
      const output = await evaluate(backend, (graph) => segment.trace(graph, input.tensor, window).output);
      await inputsOf(index + 1).put(window, output);
    }
    job.onSegment?.();
  }

  const outputs = inputsOf(job.segments.length);
  const loss = await job.loss(outputs, gradients);
  for (const window of windows) outputs.drop(window);

  for (const [index, load] of [...job.segments.entries()].reverse()) {
    if (index < firstComputed) await fetchInputs(index);
    using segment = await load();
    await segment.prepare?.(inputsOf(index));
    for (const window of windows) {
      const inputGradient = await backThrough(backend, segment, inputsOf(index), gradients, window);
      inputsOf(index).drop(window);
      await gradients.put(window, inputGradient);
    }
    await segment.finish?.();
    job.onSegment?.();
  }
  for (const window of windows) gradients.drop(window);
  return loss;
}

/** The tensors that a spool keeps under one name. */
export function windowTensors(spool: Spool, name: string): WindowTensors {
  return {
    get: (window) => spool.get(name, window),
    put: (window, tensor) => spool.put(name, window, tensor),
    drop: (window) => spool.drop(name, window),
  };
}

/** Takes one window's gradient from a segment's output to its input, and hands the segment what it observed. */
async function backThrough(
  backend: Backend,
  segment: Segment,
  inputs: WindowTensors,
  outputGradients: WindowTensors,
  window: number,
): Promise<Tensor> {
  using input = await inputs.get(window);
  using outputGradient = await outputGradients.get(window);
  const results = await backend.run<string>((graph) => {
    const { output, watched = {}, observe } = segment.trace(graph, input.tensor, window);
    const wanted = { input: input.tensor, ...withPrefix("watched.", watched) };
    const all = gradients<string>(graph, [[output, outputGradient.tensor]], wanted);
    const observed = observe?.(underPrefix("watched.", all), all.input) ?? {};
    return { input: all.input, ...withPrefix("observed.", observed) };
  });
  await segment.collect?.(bundle(underPrefix("observed.", results)));
  return results.input;
}
