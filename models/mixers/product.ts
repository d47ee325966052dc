/** The middle of an MLP, between its gate and up projections and its down projection. */
import { objectForm, type StoredForm, wordForm } from "../../formats/stored_form.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { type BasicSite, type BranchOf, type Linear, normOutput } from "./branch.ts";
import type { MixerContext, MixerKind, MixerResult } from "./mixer.ts";

/** An activation function. `relu2` is the square of ReLU. */
export type Activation = "silu" | "gelu" | "geluTanh" | "relu2";

/** How an activation function is stored. */
export const ACTIVATION_FORM: StoredForm<Activation> = wordForm<Activation>({
  silu: "silu",
  gelu: "gelu",
  geluTanh: "geluTanh",
  relu2: "relu2",
});

/**
 * The middle of an MLP: `activation` of the output of the layer `activated`. In a gated MLP that is multiplied by the
 * output of the layer `factor`, so `activated` is the gate projection and `factor` the up projection.
 */
export interface Product {
  readonly kind: "product";
  readonly activation: Activation;
  readonly activated: string;
  readonly factor: string | null;
  /** The name of a layer with a single output, whose sigmoid multiplies the whole result. */
  readonly outputGate?: string;
  /**
   * Present in gpt-oss's SwiGLU, which is g · sigmoid(`alpha` · g) · (u + 1). There g is the gate's output, and u that of
   * up. Both are at most `limit`, and u is at least −`limit`.
   */
  readonly clamp?: { readonly limit: number; readonly alpha: number };
}

/** The width and the kind of an MLP. */
export interface MlpShape extends Pick<Product, "activation" | "clamp"> {
  readonly intermediate: number;
  readonly gated: boolean;
}

const FORM = objectForm<Product>({
  kind: ["kind", wordForm({ product: "product" })],
  activation: ["activation", ACTIVATION_FORM],
  activated: "activated",
  factor: "factor",
  outputGate: "weighedBy",
  clamp: ["clamp", objectForm<NonNullable<Product["clamp"]>>({ limit: "limit", alpha: "alpha" })],
});

export const PRODUCT: MixerKind<Product> = { noun: "an MLP", mixesTokens: false, form: FORM, run };

/**
 * Describes the MLP down(activation(gate x) · up x), or down(activation(up x)) if it is not `gated`. Its sites are
 * `mlp` and `down`, and its norm is `mlpNorm`. `suffix` is appended to every name, to tell several MLPs of one block
 * apart.
 */
export function mlpBranch(hidden: number, shape: MlpShape, suffix = ""): BranchOf<Product> {
  const names = { gate: `gate${suffix}`, up: `up${suffix}`, down: `down${suffix}` };
  const { readers, product } = mlpLayers(hidden, shape, names);
  return {
    sites: [
      { name: `mlp${suffix}`, ...normOutput(`mlpNorm${suffix}`, hidden), linears: readers, feeds: "product" },
      product,
    ],
  };
}

/** Describes an MLP with layers of these names: the `readers` of its input, and the site at the input of down. */
export function mlpLayers(
  hidden: number,
  { intermediate, activation, gated, clamp }: MlpShape,
  { gate, up, down }: Record<"gate" | "up" | "down", string>,
): { readers: Linear[]; product: BasicSite<Product, "stream"> } {
  const layers = { activated: gated ? gate : up, factor: gated ? up : null };
  return {
    readers: (gated ? [gate, up] : [up]).map((name) => ({ name, outputs: intermediate })),
    product: {
      name: down,
      width: intermediate,
      producer: { kind: "product", activation, ...layers, ...clamp && { clamp } },
      linears: [{ name: down, outputs: hidden }],
      feeds: "stream",
      // A diagonal scale on up's output commutes neither with an activation function nor with a clamp.
      folds: gated && !clamp ? { transform: "diagonal", into: up } : null,
    },
  };
}

/** Multiplies an MLP's output by the sigmoid of the unquantized layer `name`, as for Qwen's shared expert. */
export function withOutputGate(name: string, mlp: BranchOf<Product>): BranchOf<Product> {
  const [inputSite, downSite] = mlp.sites;
  return {
    sites: [
      { ...inputSite, unquantized: [{ name, outputs: 1 }] },
      { ...downSite, producer: { ...downSite.producer as Product, outputGate: name } },
    ],
  };
}

/** Applies an activation function to each element. */
export function activate(graph: Graph, activation: Activation, x: Operand): Operand {
  if (activation !== "relu2") return graph.unary(activation, x);
  const positive = graph.binary("max", x, 0);
  return graph.mul(positive, positive);
}

function clampedSwiglu(
  graph: Graph,
  { limit, alpha }: NonNullable<Product["clamp"]>,
  gate: Operand,
  up: Operand,
): Operand {
  const clampedGate = graph.binary("min", gate, limit);
  const clampedUp = graph.binary("max", graph.binary("min", up, limit), -limit);
  const activated = graph.mul(clampedGate, graph.unary("sigmoid", graph.mul(clampedGate, alpha)));
  return graph.mul(activated, graph.add(clampedUp, 1));
}

/** Computes the input `[tokens, intermediate]` of an MLP's down projection, such as silu(gate x) · up x. */
function run(
  graph: Graph,
  { activation, activated, factor, outputGate, clamp }: Product,
  { project }: MixerContext,
): MixerResult {
  const up = factor === null ? undefined : project(factor);
  if (clamp) return { output: clampedSwiglu(graph, clamp, project(activated), up!) };
  let output = activate(graph, activation, project(activated));
  if (up) output = graph.mul(output, up);
  if (outputGate) output = graph.mul(output, graph.unary("sigmoid", project(outputGate)));
  return { output };
}
