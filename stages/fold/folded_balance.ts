import { type NdArray, range, stackRows } from "../../base/array.ts";
import { familyLayout } from "../../models/families/registry.ts";
import { sharesKv } from "../../models/mixers/attention.ts";
import { type Attention, attentionIn, isNormOutput, type Site } from "../../models/sites.ts";
import type { FoldPlan } from "../../models/transforms/fold_plan.ts";
import type { BalanceRecipe } from "../recipe.ts";
import { flatten, kvHeadOf, ofHead, reciprocal } from "./balance_arrays.ts";
import { storableGain } from "./stored_gains.ts";

/**
 * Adds a block's `--balance folded` to its plan, for the outputs of the norms, the values and the keys. Call it before
 * the rotations are added. The diagonal at down's input is not added here, because it is merged with R4.
 */
export function addFoldedBalance(
  plan: FoldPlan,
  balance: Record<string, NdArray>,
  { roundsGains }: Pick<BalanceRecipe, "roundsGains">,
): void {
  for (const site of plan.sites.filter(isNormOutput)) {
    const ideal = balance[`${site.name}.scale`];
    if (!ideal) continue;
    const gainName = `${site.producer.name}.gain`;
    const biasName = `${site.producer.name}.bias`;
    const stored = roundsGains
      ? storableGain(plan.tensors[gainName], ideal, familyLayout(plan.decoder).gainOffset)
      : undefined;
    const scale = stored?.scale ?? ideal;
    if (stored) plan.tensors[gainName] = stored.gain;
    else multiplyTensor(plan, gainName, (channel) => scale.data[channel]);
    if (biasName in plan.tensors) multiplyTensor(plan, biasName, (channel) => scale.data[channel]);
    plan.changeInput(site, { scale: reciprocal(scale) });
  }

  const oSite = attentionIn(plan.sites);
  if (!oSite) return;
  if (oSite.folds?.transform === "heads") {
    plan.changeProducer(oSite, { mix: balance["value.forward"] });
    plan.changeInput(oSite, { mix: balance["value.dual"] });
  }
  // No weight could make up for rounding the gains of q's and k's norms, and only a KV quantizer needs them scaled.
  if (roundsGains && `${oSite.producer.keyNorm}.gain` in plan.tensors) return;
  // Keys that several blocks share cannot take a diagonal that was fitted to the queries of only one of them.
  const keyScale = sharesKv(oSite.producer) ? undefined : balance["key.scale"];
  if (keyScale) scaleKeysAndQueries(plan, oSite.producer, keyScale);
}

/** The diagonal of a site such as down's input. If it folds into a norm's gain, it may be adjusted to round that gain. */
export function diagonalAfterMixer(
  plan: FoldPlan,
  site: Site,
  balance: Record<string, NdArray>,
  { roundsMixerGains }: Pick<BalanceRecipe, "roundsMixerGains">,
): NdArray | undefined {
  const ideal = balance[`${site.name}.scale`];
  const gain = site.folds && plan.tensors[`${site.folds.into}.gain`];
  if (!ideal || !gain || !roundsMixerGains) return ideal;
  return storableGain(gain, ideal, familyLayout(plan.decoder).gainOffset).scale;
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
