import type { NdArray } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { prefetchNextBlock } from "../../models/load_block.ts";
import { r2, r2Site } from "../../models/rotations/names.ts";
import type { Rotation } from "../../models/rotations/rotation.ts";
import { attentionIn, sitesProducedBy } from "../../models/sites.ts";
import { FoldPlan } from "../../models/transforms/fold_plan.ts";
import { r1Place } from "../../models/transforms/places.ts";
import type { Artifact } from "../../workflow/store.ts";
import { readBalance } from "../capture/artifact.ts";
import { ROTATIONS } from "../complete/artifact.ts";
import type { Run } from "../run.ts";
import { addBlockHadamards } from "./block_hadamards.ts";
import { addFoldedBalance, diagonalAfterMixer } from "./folded_balance.ts";
import { addOnlineBalance } from "./online_balance.ts";

/** The results of earlier stages that are folded into a model. A run may have no rotations, and no balance. */
interface FoldInputs {
  readonly rotations?: Artifact;
  /** R1 from `rotations`, which is read once for all blocks. */
  readonly r1?: Rotation;
  readonly balance?: Artifact;
}

/** Collects all the transforms that the recipe asks for in one block, in the order in which they apply. */
export async function planBlock(run: Run, layer: number, inputs: FoldInputs): Promise<FoldPlan> {
  const { model, recipe } = run;
  const { onlineHadamards, seed } = recipe;
  const { r1, rotations } = inputs;
  const plan = await FoldPlan.of(model, layer);
  prefetchNextBlock(model, layer);
  const balance = inputs.balance ? await readBalance(inputs.balance, layer) : undefined;

  if (balance && recipe.balance.mode === "online") {
    await addOnlineBalance(plan, balance, onlineHadamards, new Random(seed, `online.${layer}`));
    return plan;
  }
  if (balance) addFoldedBalance(plan, balance, recipe.balance);
  if (r1) addR1(plan, r1, r1Place(model.decoder, onlineHadamards));
  if (r1) plan.rotateLatents(new Random(seed, `latents.${layer}`));
  const oSite = r2Site(model.decoder, layer);
  if (rotations && oSite) await plan.rotateValues(oSite, await ROTATIONS.read(rotations, r2(layer)));
  if (onlineHadamards.r3) addR3(plan);

  // The diagonal at down's input is merged with R4's random signs.
  const r4Random = onlineHadamards.r4 ? new Random(seed, `r4.${layer}`) : undefined;
  plan.addR4AndScales(r4Random, (site) => balance && diagonalAfterMixer(plan, site, balance, recipe.balance));
  if (onlineHadamards.blockSize) {
    const hasR1 = r1 !== undefined && r1Place(model.decoder, onlineHadamards) !== "nowhere";
    await addBlockHadamards(run, plan, layer, { hasR1, hasR2: rotations !== undefined });
  } else if (balance && !onlineHadamards.r4) {
    addChannelOrders(plan, balance);
  }
  return plan;
}

function addR1(plan: FoldPlan, r1: Rotation, place: ReturnType<typeof r1Place>): void {
  if (place === "weights") {
    plan.absorbNorms();
    plan.rotateStream(r1);
  } else if (place === "inputs") {
    plan.rotateInputs(r1);
  }
}

/** Where R2 cannot be folded, R3 also brings an online Hadamard transform of the values, in R2's place. */
function addR3(plan: FoldPlan): void {
  plan.hadamardOnKeys();
  const oSite = attentionIn(plan.sites);
  if (oSite && !oSite.folds) plan.hadamardOnValues(oSite);
}

/**
 * Permutes the channels of down's input, if the balance has an order that spreads the large ones over the groups. Before
 * a Hadamard transform, their order would make no difference.
 */
function addChannelOrders(plan: FoldPlan, balance: Record<string, NdArray>): void {
  for (const site of sitesProducedBy("product", plan.sites)) {
    const order = balance[`${site.name}.order`];
    if (order) plan.permuteChannels(site, order);
  }
}
