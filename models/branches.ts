/** The kinds of branch that families build their blocks from. */
import {
  type Attention,
  type Branch,
  type DeltaNet,
  type Ending,
  type Experts,
  type Product,
  sharesCache,
  type Site,
} from "./sites.ts";

/** All that tells one `Attention` from another. Its `value` is "k" where the keys' layer gives the values too. */
export type AttentionShape =
  & Omit<Attention, "kind" | "query" | "key" | "value" | "queryNorm" | "keyNorm">
  & { readonly value?: "k" };

/** Attention on a stream of width `hidden`, with the sites `qkv` and `o`. */
export function attentionBranch(hidden: number, shape: AttentionShape): Branch {
  const [queries, keys] = [shape.heads * shape.headSize, shape.kvHeads * shape.headSize];
  const producer: Attention = {
    kind: "attention",
    query: "q",
    key: "k",
    value: "v",
    queryNorm: "qNorm",
    keyNorm: "kNorm",
    ...shape,
  };
  const cached = shape.borrows === undefined ? [...new Set([producer.key, producer.value])] : [];
  const linears = [
    { name: "q", outputs: shape.gated ? 2 * queries : queries },
    ...cached.map((name) => ({ name, outputs: keys })),
  ];
  // No matrix passes through a gate, and v must serve only this block's values to take one.
  const passes = !shape.gated && !shape.value && !sharesCache(producer);
  return {
    sites: [
      { name: "qkv", ...normed("attentionNorm", hidden), linears, feeds: "attention" },
      {
        name: "o",
        width: queries,
        producer,
        linears: [{ name: "o", outputs: hidden }],
        feeds: "stream",
        folds: passes ? { transform: shape.normedValues ? "rotation" : "heads", into: "v" } : null,
      },
    ],
  };
}

/** A gated delta net, with the sites `deltaIn` and `deltaOut`. */
export function deltaBranch(
  hidden: number,
  shape: Pick<DeltaNet, "keyHeads" | "keySize" | "heads" | "headSize" | "taps" | "activation">,
): Branch {
  const [joined, gate, strength, step] = ["deltaQkv", "deltaGate", "deltaStrength", "deltaStep"];
  const width = shape.heads * shape.headSize;
  return {
    sites: [
      {
        name: "deltaIn",
        ...normed("attentionNorm", hidden),
        linears: [{ name: joined, outputs: 2 * shape.keyHeads * shape.keySize + width }, {
          name: gate,
          outputs: width,
        }],
        unquantized: [strength, step].map((name) => ({ name, outputs: shape.heads })),
        feeds: "delta",
      },
      {
        name: "deltaOut",
        width,
        producer: { kind: "delta", name: "delta", joined, gate, strength, step, ...shape },
        linears: [{ name: "deltaOut", outputs: hidden }],
        feeds: "stream",
        folds: null,
      },
    ],
  };
}

/**
 * down(activation(gate x) · up x), or down(activation(up x)), with the sites `mlp` and `down` and the norm `mlpNorm`.
 * `suffix` ends every name, and tells several MLPs of a block apart.
 */
export function mlpBranch(
  hidden: number,
  { intermediate, activation, gated }: { intermediate: number; activation: Product["activation"]; gated: boolean },
  suffix = "",
): Branch {
  const [mlp, norm, gate, up, down] = ["mlp", "mlpNorm", "gate", "up", "down"].map((name) => name + suffix);
  const linears = (gated ? [gate, up] : [up]).map((name) => ({ name, outputs: intermediate }));
  return {
    sites: [
      { name: mlp, ...normed(norm, hidden), linears, feeds: "product" },
      {
        name: down,
        width: intermediate,
        producer: { kind: "product", activation, activated: gated ? gate : up, factor: gated ? up : null },
        linears: [{ name: down, outputs: hidden }],
        feeds: "stream",
        // A diagonal does not pass through the activation.
        folds: gated ? { transform: "diagonal", into: up } : null,
      },
    ],
  };
}

/** Gated MLPs behind a router, as the one site `experts` after `norm`. */
export function expertsBranch(
  hidden: number,
  { intermediate, activation }: { intermediate: number; activation: Product["activation"] },
  routing: Pick<Experts, "count" | "active" | "normalized" | "routerApart">,
  norm = "mlpNorm",
): Branch {
  const router = { name: "router", outputs: routing.count };
  const [gate, up, down] = ["expertGate", "expertUp", "expertDown"];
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
      ...normed(norm, hidden),
      linears: [],
      ...(!routing.routerApart && { unquantized: [router] }),
      feeds: "experts",
      experts: { ...routing, router, readers, product },
    }],
  };
}

/** An MLP's branch whose output is multiplied by the sigmoid of the unquantized layer `name`. */
export function weighedBy(name: string, { sites: [first, second] }: Branch): Branch {
  return {
    sites: [
      { ...first, unquantized: [{ name, outputs: 1 }] },
      { ...second, producer: { ...second.producer as Product, weighedBy: name } },
    ],
  };
}

/** The branch with an `Ending`. */
export function endedBy(ending: Ending, { sites }: Branch): Branch {
  return { sites: sites.with(-1, { ...sites.at(-1)!, ending }) };
}

/** The branch without the norm before it. */
export function unnormed({ sites: [first, ...rest] }: Branch): Branch {
  return { sites: [{ ...first, producer: { kind: "norm", name: "none", skipped: true }, folds: null }, ...rest] };
}

function normed(name: string, width: number): Pick<Site, "width" | "producer" | "folds"> {
  return { width, producer: { kind: "norm", name }, folds: { transform: "diagonal", into: name } };
}
