/**
 * A gated delta net, the linear attention of Qwen3.5. Each head has a state matrix S. A token with query q, key k,
 * value v, write strength β and decay α updates it to α S + k β (v − α Sᵀk)ᵀ, and then outputs Sᵀq.
 */
import { range } from "../../base/array.ts";
import { underPrefix } from "../../base/records.ts";
import { objectForm, wordForm } from "../../formats/stored_form.ts";
import { counting, padded } from "../../kernels/gradients_shapes.ts";
import type { Graph, Node, Operand } from "../../kernels/graph.ts";
import { type BranchOf, normOutput } from "./branch.ts";
import { causalConvolution, sequencesIn } from "./convolution.ts";
import { chunkDecays, logDecayIn, softplus } from "./decay.ts";
import type { MixerContext, MixerKind, MixerResult } from "./mixer.ts";
import { activate, type Activation, ACTIVATION_FORM } from "./product.ts";

/**
 * Linear attention by the gated delta rule, which a block may have in the place of `Attention`. It has these tensors:
 * - `NAME.taps` `[channels, 1, kernel size]` is the convolution kernel;
 * - `NAME.logRate` and `NAME.stepBias` `[heads]` are transformers' `A_log` and `dt_bias`;
 * - `NAME.gain` `[headSize]` is the gain of the norm on each head's output.
 */
export interface DeltaNet {
  readonly kind: "delta";
  readonly name: string;
  /** The name of the fused layer that outputs the queries, keys and values side by side. */
  readonly qkv: string;
  /** The name of the layer that outputs the gate on the result. */
  readonly gate: string;
  /** The name of the layer that outputs each head's write strength β, before its sigmoid. */
  readonly strength: string;
  /** The name of the layer that outputs each head's time step, which sets how fast its state decays. */
  readonly step: string;
  /** `keyHeads` and `keySize` describe the queries and keys, and `heads` and `headSize` the values. */
  readonly keyHeads: number;
  readonly keySize: number;
  readonly heads: number;
  readonly headSize: number;
  /** The size of the convolution kernel. */
  readonly kernelSize: number;
  /** The activation function after the convolution. */
  readonly activation: Activation;
}

const FORM = objectForm<DeltaNet>({
  kind: ["kind", wordForm({ delta: "delta" })],
  name: "name",
  qkv: "joined",
  gate: "gate",
  strength: "strength",
  step: "step",
  keyHeads: "keyHeads",
  keySize: "keySize",
  heads: "heads",
  headSize: "headSize",
  kernelSize: "taps",
  activation: ["activation", ACTIVATION_FORM],
});

export const DELTA_NET: MixerKind<DeltaNet, "linear attention"> = {
  noun: "a delta net",
  mixesTokens: true,
  form: FORM,
  run,
  tensors: ({ name, keyHeads, keySize, heads, headSize, kernelSize }) => ({
    others: {
      [`${name}.taps`]: [2 * keyHeads * keySize + heads * headSize, 1, kernelSize],
      [`${name}.stepBias`]: [heads],
      [`${name}.logRate`]: [heads],
      [`${name}.gain`]: [headSize],
    },
  }),
  unusualParts: () => ["linear attention"],
  stateFloats: ({ keySize, kernelSize, heads, headSize }) => (keySize + 3 * kernelSize) * heads * headSize,
  // The chunked rule holds many copies of the heads.
  temporaryFloats: ({ heads, headSize }) => 16 * heads * headSize,
  valueLayer: ({ qkv }) => qkv,
};

/** The number of tokens whose updates are solved for together. `unitLowerSolver` needs a power of two. */
const CHUNK_SIZE = 64;

/** The epsilon of the L2 normalization of queries and keys, as in transformers. It is added to the squared length. */
const L2_EPSILON = 1e-6;

/** Describes a gated delta net. Its sites are `deltaIn` and `deltaOut`. */
export function deltaBranch(
  hidden: number,
  shape: Pick<DeltaNet, "keyHeads" | "keySize" | "heads" | "headSize" | "kernelSize" | "activation">,
): BranchOf<DeltaNet> {
  const joined = "deltaQkv";
  const gate = "deltaGate";
  const strength = "deltaStrength";
  const step = "deltaStep";
  const width = shape.heads * shape.headSize;
  const qkvWidth = 2 * shape.keyHeads * shape.keySize + width;
  return {
    sites: [
      {
        name: "deltaIn",
        ...normOutput("attentionNorm", hidden),
        linears: [{ name: joined, outputs: qkvWidth }, { name: gate, outputs: width }],
        unquantized: [strength, step].map((name) => ({ name, outputs: shape.heads })),
        feeds: "delta",
      },
      {
        name: "deltaOut",
        width,
        producer: { kind: "delta", name: "delta", qkv: joined, gate, strength, step, ...shape },
        linears: [{ name: "deltaOut", outputs: hidden }],
        feeds: "stream",
        folds: null,
      },
    ],
  };
}

/**
 * For each of llama.cpp's value heads, its index in transformers. There the value heads of one key head are neighbours,
 * whereas llama.cpp cycles through the key heads.
 */
export function headOrder({ heads, keyHeads }: DeltaNet): number[] {
  return range(heads).map((position) => {
    const keyHead = position % keyHeads;
    return keyHead * heads / keyHeads + Math.floor(position / keyHeads);
  });
}

/**
 * Computes the input `[tokens, heads · headSize]` of the output projection. The state has the convolution's last
 * inputs, and the heads' `matrices` `[sequences · heads, keySize, headSize]`.
 */
function run(graph: Graph, net: DeltaNet, context: MixerContext): MixerResult {
  const { keyHeads, keySize, heads, headSize } = net;
  const { project, weights, recurrentState } = context;
  const { taps: kernel, logRate, stepBias, gain } = underPrefix(`${net.name}.`, weights);
  const { output: convolved, lastInputs } = causalConvolution(graph, project(net.qkv), { kernel }, context);
  const qkv = activate(graph, net.activation, convolved);
  const [rows, channels] = qkv.shape;
  const { tokens, sequences } = sequencesIn(rows, context);

  // An RMS norm gives a head the length √keySize. Keys are then scaled to length 1, and queries to 1 / √keySize.
  const keyWidth = keyHeads * keySize;
  const normalizedHeads = (start: number, scale: number): Node => {
    const vectors = graph.reshape(graph.slice(qkv, 1, start, start + keyWidth), [-1, keySize]);
    const normalized = graph.mul(graph.norm(vectors, L2_EPSILON / keySize), scale);
    // Several value heads share one head of queries and keys, so that is repeated for each of them.
    return graph.concat(Array(heads / keyHeads).fill(normalized), 1);
  };
  const query = normalizedHeads(0, 1 / keySize);
  const key = normalizedHeads(keyWidth, keySize ** -0.5);
  const timeStep = softplus(graph, graph.add(project(net.step), stepBias));
  const logDecay = logDecayIn(graph, timeStep, logRate);

  const byHead = (x: Operand): Node => graph.reshape(x, [tokens, sequences * heads, -1]);
  const ruleInputs = {
    query: byHead(query),
    key: byHead(key),
    value: byHead(graph.slice(qkv, 1, 2 * keyWidth, channels)),
    strength: byHead(graph.unary("sigmoid", project(net.strength))),
    logDecay: byHead(logDecay),
  };
  const { output, state } = deltaRule(graph, ruleInputs, recurrentState?.matrices);
  const normed = graph.reshape(graph.mul(context.bareNorm(output), gain), [-1, heads * headSize]);
  const gated = graph.mul(normed, graph.unary("silu", project(net.gate)));
  return { output: gated, recurrentState: { lastInputs, matrices: state } };
}

/**
 * Applies the gated delta rule to inputs `[tokens, heads, size]`, of which `strength` (β) and `logDecay` (ln α) have
 * the size 1. It returns every token's output and the final state. The state starts as `initialState`, or else as zero.
 *
 * This is the chunked form of the rule. What the tokens of one chunk write into the state follows from one triangular
 * system, so that only the state has to pass from chunk to chunk.
 */
export function deltaRule(
  graph: Graph,
  inputs: Record<"query" | "key" | "value" | "strength" | "logDecay", Node>,
  initialState?: Operand,
): { output: Node; state: Operand } {
  const [tokens, heads] = inputs.query.shape;
  const size = Math.min(CHUNK_SIZE, 2 ** Math.ceil(Math.log2(tokens)));
  const chunks = Math.ceil(tokens / size);
  // Each input becomes `[chunks · heads, size, any]`. The zeros that pad the last chunk neither write nor decay.
  const intoChunks = (x: Node): Node => {
    const byChunk = graph.reshape(padded(graph, x, 0, 0, chunks * size), [chunks, size, heads, -1]);
    return graph.reshape(graph.transpose(byChunk, [0, 2, 1, 3]), [chunks * heads, size, -1]);
  };
  const query = intoChunks(inputs.query);
  const key = intoChunks(inputs.key);
  const value = intoChunks(inputs.value);
  const beta = intoChunks(inputs.strength);
  const logDecay = intoChunks(inputs.logDecay);

  const columnIndices = counting(graph, size);
  const rowIndices = graph.reshape(columnIndices, [-1, 1]);
  const belowDiagonal = graph.binary("less", columnIndices, rowIndices);
  const { between: decayBetween, sinceStart: decaySinceStart, untilEnd: decayUntilEnd } = chunkDecays(graph, logDecay);

  // Each token's write depends on the earlier writes of its chunk, in proportion to the overlap of their keys.
  const betaKey = graph.mul(key, beta);
  const keyProducts = graph.matmul(betaKey, key, { transposeB: true });
  const overlaps = graph.mul(keyProducts, graph.mul(decayBetween, belowDiagonal));
  const solve = unitLowerSolver(graph, overlaps, columnIndices);
  const writesFromValues = solve(graph.mul(value, beta));
  const erasingKeys = solve(graph.mul(betaKey, decaySinceStart));
  const scores = graph.mul(graph.matmul(query, key, { transposeB: true }), decayBetween);
  const decayedQueries = graph.mul(query, decaySinceStart);
  const decayedKeys = graph.mul(key, decayUntilEnd);
  const chunkDecay = graph.slice(decaySinceStart, 1, size - 1, size);

  let state = initialState;
  const outputs: Node[] = [];
  for (const chunk of range(chunks)) {
    const inChunk = (x: Node): Node => graph.slice(x, 0, chunk * heads, (chunk + 1) * heads);
    let writes = inChunk(writesFromValues);
    if (state) writes = graph.sub(writes, graph.matmul(inChunk(erasingKeys), state));
    let output = graph.matmul(inChunk(scores), writes);
    const stateUpdate = graph.matmul(inChunk(decayedKeys), writes, { transposeA: true });
    if (state) output = graph.add(output, graph.matmul(inChunk(decayedQueries), state));
    state = state ? graph.add(graph.mul(state, inChunk(chunkDecay)), stateUpdate) : stateUpdate;
    outputs.push(output);
  }
  const byToken = graph.transpose(graph.concat(outputs, 1), [1, 0, 2]);
  return { output: graph.slice(byToken, 0, 0, tokens), state: state! };
}

/**
 * Returns a function that multiplies by (I + A)⁻¹, for a batch `lower` of strictly lower triangular matrices A.
 * `indices` is the vector 0, 1, … of A's columns.
 *
 * It inverts the 2 × 2 blocks on the diagonal, and then doubles the blocks until they cover the matrix. The series
 * I − A + A² − … would be simpler, but its terms cancel badly where keys are alike.
 */
function unitLowerSolver(graph: Graph, lower: Node, indices: Node): (x: Node) => Node {
  const [size] = indices.shape;
  if (size === 1) return (x) => x;
  const blockDiagonalMask = (blockSize: number): Node => {
    const blockOfColumn = graph.unary("round", graph.div(graph.sub(indices, (blockSize - 1) / 2), blockSize));
    const blockOfRow = graph.reshape(blockOfColumn, [-1, 1]);
    return graph.binary("less", graph.unary("abs", graph.sub(blockOfRow, blockOfColumn)), 0.5);
  };
  let inverse = graph.sub(blockDiagonalMask(1), graph.mul(lower, blockDiagonalMask(2)));
  for (let blockSize = 2; blockSize < size; blockSize *= 2) {
    const corners = graph.mul(lower, graph.sub(blockDiagonalMask(2 * blockSize), blockDiagonalMask(blockSize)));
    inverse = graph.sub(inverse, graph.matmul(inverse, graph.matmul(corners, inverse)));
  }
  return (x) => graph.matmul(inverse, x);
}
