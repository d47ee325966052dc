import { type NdArray, range, stackRows } from "../../base/array.ts";
import { sharesKv } from "../../models/mixers/attention.ts";
import { type Attention, attentionIn, isNormOutput } from "../../models/sites.ts";
import type { FoldPlan } from "../../models/transforms/fold_plan.ts";
import { flatten, kvHeadOf, ofHead, reciprocal } from "./balance_arrays.ts";

/**
 * Adds a block's `--balance folded` to its plan, for the outputs of the norms, the values and the keys. Call it before
 * the rotations are added. The diagonal at down's input is not added here, because it is merged with R4.
 */
export function addFoldedBalance(plan: FoldPlan, balance: Record<string, NdArray>): void {
  for (const site of plan.sites.filter(isNormOutput)) {
    const scale = balance[`${site.name}.scale`];
    if (!scale) continue;
    for (const name of [`${site.producer.name}.gain`, `${site.producer.name}.bias`]) {
      if (name in plan.tensors) multiplyTensor(plan, name, (channel) => scale.data[channel]);
    }
    plan.changeInput(site, { scale: reciprocal(scale) });
  }

  const oSite = attentionIn(plan.sites);
  if (!oSite) return;
  if (oSite.folds?.transform === "heads") {
    plan.changeProducer(oSite, { mix: balance["value.forward"] });
    plan.changeInput(oSite, { mix: balance["value.dual"] });
  }
  // Keys that several blocks share cannot take a diagonal that was fitted to the queries of only one of them.
  const keyScale = sharesKv(oSite.producer) ? undefined : balance["key.scale"];
  if (keyScale) scaleKeysAndQueries(plan, oSite.producer, keyScale);
}

/** Multiplies the keys by `keyScale` and divides the queries by it, which leaves the attention scores unchanged. */
function scaleKeysAndQueries(plan: FoldPlan, attention: Attention, keyScale: NdArray): void {
  const { heads, headSize, keyNorm, queryNorm } = attention;
  if (`${keyNorm}.gain` in plan.tensors) {
    // Norms after q and k would undo a scale in those weights, so the norms' gains take it. All heads then share it.
    multiplyTensor(plan, `${keyNorm}.gain`, (channel) => keyScale.data[channel % headSize]);
    multiplyTensor(plan, `${queryNorm}.gain`, (channel) => keyScale.data[channel % headSize] ** -1);
    return;
  }
  const byQueryHead = range(heads).map((head) => ofHead(keyScale, kvHeadOf(head, attention)));
  plan.folds[attention.key].outputs.push({ scale: flatten(keyScale) });
  plan.folds[attention.query].outputs.push({ scale: reciprocal(flatten(stackRows(byQueryHead, headSize))) });
}

/** Multiplies each channel of a norm's gain or bias by a factor. */
function multiplyTensor(plan: FoldPlan, name: string, factorOf: (channel: number) => number): void {
  const tensor = plan.tensors[name];
  plan.tensors[name] = { ...tensor, data: tensor.data.map((value, channel) => value * factorOf(channel)) };
}
