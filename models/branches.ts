/**
 * Builds the branches (attention, delta net, MLP, experts) from which a family describes its blocks. The names that
 * they give to sites, layers and norms go into stored files and their keys, and so must not change.
 */
import {
  type Attention,
  type Branch,
  type DeltaNet,
  type Ending,
  type Experts,
  type Product,
  sharesKv,
  type Site,
} from "./sites.ts";

/** The sizes and options of attention. Set `value` to "k" if the key projection also provides the values. */
export type AttentionShape =
  & Omit<Attention, "kind" | "query" | "key" | "value" | "queryNorm" | "keyNorm">
  & { readonly value?: "k" };

/** Describes attention on a stream of width `hidden`. Its sites are `qkv` and `o`. */
export function attentionBranch(hidden: number, shape: AttentionShape): Branch {
  const queryWidth = shape.heads * shape.headSize;
  const keyWidth = shape.kvHeads * shape.headSize;
  const producer: Attention = {
    kind: "attention",
    query: "q",
    key: "k",
    value: "v",
    queryNorm: "qNorm",
    keyNorm: "kNorm",
    ...shape,
  };
  // A block that reuses another block's keys and values has no k or v.
  const kvLinears = shape.kvSourceLayer === undefined ? [...new Set([producer.key, producer.value])] : [];
  const linears = [
    { name: "q", outputs: shape.gated ? 2 * queryWidth : queryWidth },
    ...kvLinears.map((name) => ({ name, outputs: keyWidth })),
  ];
  // A matrix on o's input cannot be folded into v if an elementwise gate lies between them, or if v's output also
  // serves as keys or as another block's values. Through a norm on the values, only a rotation passes.
  const foldsIntoV = !shape.gated && !shape.value && !sharesKv(producer);
  return {
    sites: [
      { name: "qkv", ...normOutput("attentionNorm", hidden), linears, feeds: "attention" },
      {
        name: "o",
        width: queryWidth,
        producer,
        linears: [{ name: "o", outputs: hidden }],
        feeds: "stream",
        folds: foldsIntoV ? { transform: shape.normedValues ? "rotation" : "heads", into: "v" } : null,
      },
    ],
  };
}

/** Describes a gated delta net. Its sites are `deltaIn` and `deltaOut`. */
export function deltaBranch(
  hidden: number,
  shape: Pick<DeltaNet, "keyHeads" | "keySize" | "heads" | "headSize" | "kernelSize" | "activation">,
): Branch {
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
 * Describes the MLP down(activation(gate x) · up x), or down(activation(up x)) if it is not `gated`. Its sites are
 * `mlp` and `down`, and its norm is `mlpNorm`. `suffix` is appended to every name, to tell several MLPs of one block
 * apart.
 */
export function mlpBranch(
  hidden: number,
  { intermediate, activation, gated }: { intermediate: number; activation: Product["activation"]; gated: boolean },
  suffix = "",
): Branch {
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

/**
 * Describes a mixture of experts, each a gated MLP. It has the single site `experts`, which is the output of `norm`.
 */
export function expertsBranch(
  hidden: number,
  { intermediate, activation }: { intermediate: number; activation: Product["activation"] },
  routing: Pick<Experts, "count" | "active" | "normalized" | "routerHasNorm">,
  norm = "mlpNorm",
): Branch {
  const router = { name: "router", outputs: routing.count };
  const gate = "expertGate";
  const up = "expertUp";
  const down = "expertDown";
  const product: Site<Product> = {
    name: down,
    width: intermediate,
    producer: { kind: "product", activation, activated: gate, factor: up },
    linears: [{ name: down, outputs: hidden }],
    feeds: "stream",
    folds: { transform: "diagonal", into: up },
  };
  const readers = [gate, up].map((name) => ({ name, outputs: intermediate }));
  return {
    sites: [{
      name: "experts",
      ...normOutput(norm, hidden),
      linears: [],
      ...(routing.routerHasNorm ? {} : { unquantized: [router] }),
      feeds: "experts",
      experts: { ...routing, router, readers, product },
    }],
  };
}

/** Multiplies an MLP's output by the sigmoid of the unquantized layer `name`, as for Qwen's shared expert. */
export function withOutputGate(name: string, mlp: Branch): Branch {
  const [inputSite, downSite] = mlp.sites;
  return {
    sites: [
      { ...inputSite, unquantized: [{ name, outputs: 1 }] },
      { ...downSite, producer: { ...downSite.producer as Product, outputGate: name } },
    ],
  };
}

/** Gives a branch an `Ending`, such as a norm or a multiplier on its output. */
export function withEnding(ending: Ending, { sites }: Branch): Branch {
  return { sites: sites.with(-1, { ...sites.at(-1)!, ending }) };
}

/** Removes the norm before a branch, which then reads the residual stream as it is. */
export function withoutInputNorm({ sites }: Branch): Branch {
  const [first, ...rest] = sites;
  return { sites: [{ ...first, producer: { kind: "norm", name: "none", skipped: true }, folds: null }, ...rest] };
}

/** Describes a site that is the output of the norm `name`. A diagonal scale on it folds into that norm's gain. */
function normOutput(name: string, width: number): Pick<Site, "width" | "producer" | "folds"> {
  return { width, producer: { kind: "norm", name }, folds: { transform: "diagonal", into: name } };
}
