/** The middle of an MLP, between its gate and up projections and its down projection. */
import { objectForm, type StoredForm, wordForm } from "../../formats/stored_form.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { type BranchOf, normOutput } from "./branch.ts";
import type { MixerContext, MixerKind, MixerResult } from "./mixer.ts";

/** An activation function. */
export type Activation = "silu" | "gelu" | "geluTanh";

/** How an activation function is stored. */
export const ACTIVATION_FORM: StoredForm<Activation> = wordForm<Activation>({
  silu: "silu",
  gelu: "gelu",
  geluTanh: "geluTanh",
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
}

const FORM = objectForm<Product>({
  kind: ["kind", wordForm({ product: "product" })],
  activation: ["activation", ACTIVATION_FORM],
  activated: "activated",
  factor: "factor",
  outputGate: "weighedBy",
});

export const PRODUCT: MixerKind<Product> = { noun: "an MLP", mixesTokens: false, form: FORM, run };

/**
 * Describes the MLP down(activation(gate x) · up x), or down(activation(up x)) if it is not `gated`. Its sites are
 * `mlp` and `down`, and its norm is `mlpNorm`. `suffix` is appended to every name, to tell several MLPs of one block
 * apart.
 */
export function mlpBranch(
  hidden: number,
  { intermediate, activation, gated }: { intermediate: number; activation: Activation; gated: boolean },
  suffix = "",
): BranchOf<Product> {
  const gate = `gate${suffix}`;
  const up = `up${suffix}`;
  const down = `down${suffix}`;
  const linears = (gated ? [gate, up] : [up]).map((name) => ({ name, outputs: intermediate }));
  return {
    sites: [
      { name: `mlp${suffix}`, ...normOutput(`mlpNorm${suffix}`, hidden), linears, feeds: "product" },
      {
        name: down,
        width: intermediate,
        producer: { kind: "product", activation, activated: gated ? gate : up, factor: gated ? up : null },
        linears: [{ name: down, outputs: hidden }],
        feeds: "stream",
        // Without a gate, up's output goes through the activation, which a diagonal scale does not commute with.
        folds: gated ? { transform: "diagonal", into: up } : null,
      },
    ],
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
  return graph.unary(activation, x);
}

/** Computes the input `[tokens, intermediate]` of an MLP's down projection, such as silu(gate x) · up x. */
function run(
  graph: Graph,
  { activation, activated, factor, outputGate }: Product,
  { project }: MixerContext,
): MixerResult {
  const up = factor === null ? undefined : project(factor);
  let output = activate(graph, activation, project(activated));
  if (up) output = graph.mul(output, up);
  if (outputGate) output = graph.mul(output, graph.unary("sigmoid", project(outputGate)));
  return { output };
}
