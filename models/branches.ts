/**
 * Builds the branch of a mixture of experts, and changes how any branch starts and ends. The other branches are built
 * by the files in `mixers/`. The names of sites, layers and norms go into stored files and keys, and must not change.
 */
import { normOutput } from "./mixers/branch.ts";
import type { Branch, Ending, Experts, Product, Site } from "./sites.ts";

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

/** Gives a branch an `Ending`, such as a norm or a multiplier on its output. */
export function withEnding(ending: Ending, { sites }: Branch): Branch {
  return { sites: sites.with(-1, { ...sites.at(-1)!, ending }) };
}

/** Removes the norm before a branch, which then reads the residual stream as it is. */
export function withoutInputNorm({ sites }: Branch): Branch {
  const [first, ...rest] = sites;
  return { sites: [{ ...first, producer: { kind: "norm", name: "none", skipped: true }, folds: null }, ...rest] };
}
