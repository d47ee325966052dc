/**
 * The parts of DeepSeek's latent attention that ordinary attention lacks. The keys and values of all heads are computed
 * from one short vector for each token, the latent, and the queries may have a latent too. RoPE cannot pass through
 * such a projection. So each key ends in a few channels that come straight from the stream and that all heads share,
 * and only those get RoPE. A KV cache needs only the latent and these shared channels.
 */
import { objectForm, wordForm } from "../../formats/stored_form.ts";
import { repeated } from "../../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { BasicSite, Linear } from "./branch.ts";
import type { MixerKind } from "./mixer.ts";

/** A latent: RMSNorm on the output of one layer. Its tensor is `NAME.gain`. */
export interface Latent {
  readonly kind: "latent";
  readonly name: string;
  /** The name of the layer that projects the stream down. */
  readonly source: string;
  readonly width: number;
  /** The norm's epsilon, which need not be that of the model's other norms. */
  readonly epsilon: number;
}

/** The parts of each head of the queries and keys: `plainSize` channels, and then `ropeSize` with RoPE. */
export interface LatentKeys {
  /** The name of the layer that outputs the channels which the keys of all heads share. */
  readonly sharedKey: string;
  readonly plainSize: number;
  readonly ropeSize: number;
  /** Whether RoPE pairs neighbouring channels, rather than channel i with i + `ropeSize` / 2. */
  readonly interleaved: boolean;
}

export const LATENT_KEYS_FORM = objectForm<LatentKeys>({
  sharedKey: "sharedKey",
  plainSize: "plainSize",
  ropeSize: "ropeSize",
  interleaved: "interleaved",
});

export const LATENT: MixerKind<Latent> = {
  noun: "a latent",
  mixesTokens: false,
  form: objectForm<Latent>({
    kind: ["kind", wordForm({ latent: "latent" })],
    name: "name",
    source: "source",
    width: "width",
    epsilon: "epsilon",
  }),
  run(graph, { name, source, epsilon }, { project, weights }) {
    const normed = graph.norm(project(source), epsilon);
    const gain = weights[`${name}.gain`];
    return { output: gain ? graph.mul(normed, gain) : normed };
  },
  tensors: ({ name, width }) => ({ norms: { [name]: width } }),
};

/**
 * Describes the site of a latent, which is named like its `source` layer and is read by `linears`. A rotation commutes
 * with the norm once the gain has moved into those layers, and so folds into the source.
 */
export function latentSite(
  source: Linear,
  epsilon: number,
  linears: readonly Linear[],
): BasicSite<Latent, "attention"> {
  const { name, outputs: width } = source;
  return {
    name,
    width,
    producer: { kind: "latent", name: `${name}Norm`, source: name, width, epsilon },
    linears,
    feeds: "attention",
    folds: { transform: "rotation", into: name },
  };
}

/** Puts the channels of `x` `[tokens, heads, ropeSize]` into the order that `Graph.rope` takes. */
export function inRopeOrder(graph: Graph, { interleaved, ropeSize }: LatentKeys, x: Operand): Operand {
  if (!interleaved) return x;
  const pairs = graph.reshape(x, [-1, ropeSize / 2, 2]);
  return graph.reshape(graph.transpose(pairs, [0, 2, 1]), x.shape);
}

/** Appends the `shared` channels `[tokens, 1, ropeSize]` to each head of the keys `[tokens, heads, plainSize]`. */
export function withSharedChannels(graph: Graph, keys: Operand, shared: Operand): Operand {
  return graph.concat([keys, repeated(graph, graph.node(shared), 1, keys.shape[1])], 2);
}
