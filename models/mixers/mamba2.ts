/**
 * Mamba-2, a selective state-space layer. Each head has a state matrix S. A token with input x, time step Δ and the
 * vectors B and C updates it to exp(−Δ · rate) S + Δ x Bᵀ, and then outputs S C + D x.
 */
import { underPrefix } from "../../base/records.ts";
import { objectForm, wordForm } from "../../formats/stored_form.ts";
import { padded } from "../../kernels/gradients_shapes.ts";
import type { Graph, Node, Operand } from "../../kernels/graph.ts";
import { type BranchOf, normOutput } from "./branch.ts";
import { causalConvolution, sequencesIn } from "./convolution.ts";
import { chunkDecays, logDecayIn, softplus } from "./decay.ts";
import type { MixerContext, MixerKind, MixerResult } from "./mixer.ts";
import { activate, type Activation, ACTIVATION_FORM } from "./product.ts";

/**
 * A Mamba-2 layer between its two projections. It has these tensors:
 * - `NAME.taps` `[channels, 1, kernel size]` is the convolution kernel, and `NAME.convolutionBias` is any bias of it;
 * - `NAME.logRate`, `NAME.stepBias` and `NAME.skip` `[heads]` are transformers' `A_log`, `dt_bias` and `D`;
 * - `NAME.gain` `[heads · headSize]` is the gain of the norm on the gated output.
 */
export interface Mamba2 {
  readonly kind: "mamba2";
  readonly name: string;
  /** The name of the layer that outputs the gate, x, B, C and the time steps, side by side. */
  readonly input: string;
  readonly heads: number;
  readonly headSize: number;
  /** The size of B and of C. */
  readonly stateSize: number;
  /** The number of groups of neighbouring heads. The heads of a group share B and C, and are normalized as one. */
  readonly groups: number;
  readonly kernelSize: number;
  readonly hasConvolutionBias: boolean;
  /** The activation function after the convolution. */
  readonly activation: Activation;
  /** The bounds to which a time step is clamped, if it has any. */
  readonly minStep?: number;
  readonly maxStep?: number;
}

/** The sizes and options of a Mamba-2 layer. */
export type Mamba2Shape = Omit<Mamba2, "kind" | "name" | "input">;

const FORM = objectForm<Mamba2>({
  kind: ["kind", wordForm({ mamba2: "mamba2" })],
  name: "name",
  input: "input",
  heads: "heads",
  headSize: "headSize",
  stateSize: "stateSize",
  groups: "groups",
  kernelSize: "kernelSize",
  hasConvolutionBias: "hasConvolutionBias",
  activation: ["activation", ACTIVATION_FORM],
  minStep: "minStep",
  maxStep: "maxStep",
});

/** The number of tokens in a chunk of the scan. At this size, the work within chunks and between them is about even. */
const CHUNK_SIZE = 64;

/** The most chunks that are scanned at once. Each is weighed against every other, so more would not be linear. */
const MAX_CHUNKS = 64;

export const MAMBA2: MixerKind<Mamba2, "state-space layers"> = {
  noun: "a Mamba-2 layer",
  mixesTokens: true,
  form: FORM,
  run,
  tensors(mamba) {
    const { name, heads, headSize, kernelSize } = mamba;
    const channels = convolvedChannels(mamba);
    return {
      others: {
        [`${name}.taps`]: [channels, 1, kernelSize],
        ...mamba.hasConvolutionBias && { [`${name}.convolutionBias`]: [channels] },
        [`${name}.stepBias`]: [heads],
        [`${name}.logRate`]: [heads],
        [`${name}.skip`]: [heads],
        [`${name}.gain`]: [heads * headSize],
      },
    };
  },
  unusualParts: () => ["state-space layers"],
  stateFloats: (mamba) => mamba.heads * mamba.headSize * mamba.stateSize + mamba.kernelSize * convolvedChannels(mamba),
  temporaryFloats({ heads, headSize, stateSize }) {
    const width = heads * headSize;
    const copiesOfInput = 8 * width;
    const decays = 3 * heads * CHUNK_SIZE;
    const statesOfChunks = 3 * width * stateSize / CHUNK_SIZE;
    return copiesOfInput + decays + statesOfChunks;
  },
};

/** Describes a Mamba-2 layer. Its sites are `mambaIn` and `mambaOut`, and its layers have the same names. */
export function mamba2Branch(hidden: number, shape: Mamba2Shape): BranchOf<Mamba2> {
  const name = "mamba";
  const input = "mambaIn";
  const width = shape.heads * shape.headSize;
  return {
    sites: [
      {
        name: input,
        ...normOutput("attentionNorm", hidden),
        linears: [{ name: input, outputs: width + convolvedChannels(shape) + shape.heads }],
        feeds: "mamba2",
      },
      {
        name: "mambaOut",
        width,
        producer: { kind: "mamba2", name, input, ...shape },
        linears: [{ name: "mambaOut", outputs: hidden }],
        feeds: "stream",
        // The layer ends with the gain of its norm.
        folds: { transform: "diagonal", into: name },
      },
    ],
  };
}

/** The number of channels that go through the convolution, which are those of x, B and C. */
function convolvedChannels({ heads, headSize, groups, stateSize }: Mamba2Shape): number {
  return heads * headSize + 2 * groups * stateSize;
}

/**
 * Computes the input `[tokens, heads · headSize]` of the output projection. The state has the convolution's last
 * inputs, and the heads' `matrices` `[sequences · heads, headSize · stateSize]`.
 */
function run(graph: Graph, mamba: Mamba2, context: MixerContext): MixerResult {
  const { heads, headSize, groups, stateSize, minStep, maxStep } = mamba;
  const { taps: kernel, convolutionBias: bias, ...weights } = underPrefix(`${mamba.name}.`, context.weights);
  const width = heads * headSize;
  const projected = context.project(mamba.input);
  const [rows] = projected.shape;
  const [gate, rawInputs, rawStep] = splitColumns(graph, projected, [width, convolvedChannels(mamba), heads]);

  const { output: convolved, lastInputs } = causalConvolution(graph, rawInputs, { kernel, bias }, context);
  const activated = activate(graph, mamba.activation, convolved);
  const [x, b, c] = splitColumns(graph, activated, [width, groups * stateSize, groups * stateSize]);
  let timeStep = softplus(graph, graph.add(rawStep, weights.stepBias));
  if (minStep !== undefined) timeStep = graph.binary("max", timeStep, minStep);
  if (maxStep !== undefined) timeStep = graph.binary("min", timeStep, maxStep);

  const xByHead = graph.reshape(x, [rows, heads, headSize]);
  const inputs = {
    x: graph.mul(xByHead, graph.reshape(timeStep, [rows, heads, 1])),
    b: graph.reshape(b, [rows, groups, stateSize]),
    c: graph.reshape(c, [rows, groups, stateSize]),
    logDecay: logDecayIn(graph, timeStep, weights.logRate),
  };
  const advance = sequencesIn(rows, context).tokens === 1 ? singleStep : selectiveScan;
  const { output: scanned, state } = advance(graph, inputs, context.recurrentState?.matrices);

  const withSkip = graph.add(scanned, graph.mul(xByHead, graph.reshape(weights.skip, [heads, 1])));
  const gated = graph.mul(graph.reshape(withSkip, gate.shape), graph.unary("silu", gate));
  const normed = context.bareNorm(graph.reshape(gated, [rows * groups, -1]));
  const output = graph.mul(graph.reshape(normed, gate.shape), weights.gain);
  return { output, recurrentState: { lastInputs, matrices: state } };
}

function splitColumns(graph: Graph, x: Operand, widths: readonly number[]): Node[] {
  let start = 0;
  return widths.map((width) => graph.slice(x, 1, start, start += width));
}

/** What the recurrence reads of each token. */
interface ScanInputs {
  /** `[rows, heads, headSize]`, already multiplied by the time step. */
  readonly x: Node;
  /** `b` and `c` are `[rows, groups, stateSize]`. */
  readonly b: Node;
  readonly c: Node;
  /** `[rows, heads]` */
  readonly logDecay: Node;
}

/** Each token's S C in the shape of x, and the states `[sequences · heads, headSize · stateSize]` at the end. */
interface ScanResult {
  readonly output: Node;
  readonly state: Operand;
}

/** Takes one step of the recurrence, in which each row is the newest token of another sequence. */
function singleStep(graph: Graph, { x, b, c, logDecay }: ScanInputs, previous?: Operand): ScanResult {
  const [rows, groups, stateSize] = b.shape;
  const outerProducts = graph.mul(graph.reshape(x, [rows * groups, -1, 1]), graph.reshape(b, [-1, 1, stateSize]));
  let state = graph.reshape(outerProducts, [rows * x.shape[1], -1]);
  if (!previous) {
    // The output of first tokens does without their states, which for a whole window would take gigabytes.
    const overlaps = graph.reshape(graph.reduce("sum", graph.mul(b, c)), [-1, 1]);
    return { output: graph.reshape(graph.mul(graph.reshape(x, [rows * groups, -1]), overlaps), x.shape), state };
  }
  state = graph.add(state, graph.mul(previous, graph.reshape(graph.unary("exp", logDecay), [-1, 1])));
  const output = graph.matmul(graph.reshape(state, outerProducts.shape), graph.reshape(c, [-1, stateSize, 1]));
  return { output: graph.reshape(output, x.shape), state };
}

/** Runs the recurrence over the tokens of one sequence. The state starts as `initialState`, or else as zero. */
export function selectiveScan(graph: Graph, inputs: ScanInputs, initialState?: Operand): ScanResult {
  const [tokens] = inputs.x.shape;
  const maxTokens = MAX_CHUNKS * CHUNK_SIZE;
  const outputs: Node[] = [];
  let state = initialState;
  for (let start = 0; start < tokens; start += maxTokens) {
    const part = (all: Node): Node => graph.slice(all, 0, start, Math.min(start + maxTokens, tokens));
    const { x, b, c, logDecay } = inputs;
    const result = scanChunks(graph, { x: part(x), b: part(b), c: part(c), logDecay: part(logDecay) }, state);
    outputs.push(result.output);
    state = result.state;
  }
  return { output: graph.concat(outputs, 0), state: state! };
}

/**
 * The chunked form of the recurrence. Within a chunk it is attention without a softmax, with C as the queries and B as
 * the keys. All earlier tokens reach the chunk through the state at its start.
 */
function scanChunks(graph: Graph, inputs: ScanInputs, initialState?: Operand): ScanResult {
  const [tokens, heads, headSize] = inputs.x.shape;
  const [, groups, stateSize] = inputs.b.shape;
  const size = Math.min(CHUNK_SIZE, tokens);
  const chunks = Math.ceil(tokens / size);
  // The tokens become the last axis. The zeros that pad the last chunk neither write nor decay.
  const intoChunks = (all: Node, shape: number[]): Node => {
    const byChunk = graph.reshape(padded(graph, all, 0, 0, chunks * size), [chunks, size, -1]);
    return graph.reshape(graph.transpose(byChunk, [0, 2, 1]), shape);
  };
  const x = intoChunks(inputs.x, [chunks * heads, headSize, size]);
  const b = intoChunks(inputs.b, [chunks * groups, stateSize, size]);
  const c = intoChunks(inputs.c, [chunks * groups, stateSize, size]);
  const logDecay = intoChunks(inputs.logDecay, [chunks * heads, size, 1]);
  const decays = chunkDecays(graph, logDecay);
  const asRow = (column: Node): Node => graph.reshape(column, [-1, 1, size]);

  // The heads of a group share the products of C and B, and differ only in their decay.
  const products = graph.reshape(graph.matmul(c, b, { transposeA: true }), [chunks * groups, 1, -1]);
  const scores = graph.mul(graph.reshape(decays.between, [chunks * groups, heads / groups, -1]), products);
  const fromThisChunk = graph.matmul(x, graph.reshape(scores, decays.between.shape), { transposeB: true });

  const decayedInputs = graph.reshape(graph.mul(x, asRow(decays.untilEnd)), [chunks * groups, -1, size]);
  const writes = graph.reshape(graph.matmul(decayedInputs, b, { transposeB: true }), [chunks, heads, -1]);
  const chunkLogDecay = graph.reshape(graph.reduce("sum", logDecay, 1), [chunks, heads, 1]);
  const { atStarts, atEnd } = statesOfChunks(graph, writes, chunkLogDecay, initialState);
  const readouts = graph.matmul(graph.reshape(atStarts, [chunks * groups, -1, stateSize]), c);
  const fromEarlierChunks = graph.mul(graph.reshape(readouts, x.shape), asRow(decays.sinceStart));

  const byChannel = graph.reshape(graph.add(fromThisChunk, fromEarlierChunks), [chunks, -1, size]);
  const byToken = graph.reshape(graph.transpose(byChannel, [0, 2, 1]), [-1, heads, headSize]);
  return { output: graph.slice(byToken, 0, 0, tokens), state: atEnd };
}

/**
 * Takes what each chunk `writes` into the state, `[chunks, heads, any]`, and the logarithm `[chunks, heads, 1]` of its
 * whole decay. Gives the states at the starts of the chunks in the shape of `writes`, and the state after the last.
 */
function statesOfChunks(
  graph: Graph,
  writes: Node,
  logDecay: Node,
  initialState?: Operand,
): { atStarts: Node; atEnd: Node } {
  const [chunks, heads] = writes.shape;
  const swapFirstAxes = (x: Node): Node => graph.transpose(x, [1, 0, 2]);
  // The initial state counts as what one more chunk, before the first, has written.
  const allWrites = initialState
    ? graph.concat([graph.reshape(initialState, [1, heads, -1]), writes], 0)
    : padded(graph, writes, 0, 1, chunks + 1);
  const { between } = chunkDecays(graph, swapFirstAxes(padded(graph, logDecay, 0, 1, chunks + 1)));
  const states = swapFirstAxes(graph.matmul(between, swapFirstAxes(allWrites)));
  return {
    atStarts: graph.slice(states, 0, 0, chunks),
    atEnd: graph.reshape(graph.slice(states, 0, chunks, chunks + 1), [heads, -1]),
  };
}
