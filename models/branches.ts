/**
 * Builds the branch of a mixture of experts, and changes how any branch starts and ends. The other branches are built
 * by the files in `mixers/`. The names of sites, layers and norms go into stored files and keys, and must not change.
 */
import { normOutput } from "./mixers/branch.ts";
import { mlpBranch, mlpLayers, type MlpShape } from "./mixers/product.ts";
import type { Branch, Ending, Experts, RoutingRule } from "./sites.ts";

/** Describes a mixture of experts, each an MLP of this `shape`. Its single site `experts` is the output of `norm`. */
export function expertsBranch(
  hidden: number,
  shape: MlpShape,
  routing: RoutingRule & Pick<Experts, "routerHasNorm">,
  norm = "mlpNorm",
): Branch {
  const router = { name: "router", outputs: routing.count };
  const { readers, product } = mlpLayers(hidden, shape, { gate: "expertGate", up: "expertUp", down: "expertDown" });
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

/**
 * Puts a shared expert of this `shape` in parallel with a branch of `experts`, and gives both branches. They read the
 * same norm, and any multiplier of `experts` applies to both. The shared expert's layers are `gateShared`, `upShared`
 * and `downShared`.
 */
export function withSharedExpert(shape: MlpShape, experts: Branch): [Branch, Branch] {
  const [{ width, producer, folds, ending }] = experts.sites;
  const [input, product] = mlpBranch(width, shape, "Shared").sites;
  return [
    withEnding({ ...ending, parallelWithNext: true }, { sites: [{ ...input, producer, folds }, product] }),
    withEnding({ ...ending, addsParallel: {} }, experts),
  ];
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
