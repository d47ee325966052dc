import { type Matrix, type NdArray, range, stackRows, toF32, toF64 } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { underPrefix } from "../../base/records.ts";
import { addScaled, identity, multiplySync, scaleColumns } from "../../kernels/linalg/mod.ts";
import { cachedKeys, KEY_CENTRE, sharesKv } from "../../models/mixers/attention.ts";
import { applyHadamard, hadamardCore } from "../../models/rotations/hadamard.ts";
import { denseRotation, randomHadamard } from "../../models/rotations/rotation.ts";
import { type Attention, attentionIn, isNormOutput, perTokenSites, r4Sites, type Site } from "../../models/sites.ts";
import type { FoldPlan } from "../../models/transforms/fold_plan.ts";
import type { OnlineHadamards } from "../../models/transforms/places.ts";
import { hadamardTransform } from "../../models/transforms/rotation_transform.ts";
import type { Transform } from "../../models/transforms/transform.ts";
import type { SiteBalance } from "../capture/artifact.ts";
import { flatten, kvHeadOf, ofHead, reciprocal } from "./balance_arrays.ts";

/** A block's balance, with the names that `fitOnline` lists. */
type BalanceArrays = Record<string, NdArray>;

/**
 * Adds a block's `--balance online` to its plan, in the place of R1 and R2. At inference, each quantized activation has
 * its mean subtracted, is multiplied by its T, and goes through a Hadamard transform. The inverse is folded into the
 * weights. The keys get their Hadamard transform only with R3, and the input of down only with R4.
 */
export async function addOnlineBalance(
  plan: FoldPlan,
  balance: BalanceArrays,
  { r3, r4 }: OnlineHadamards,
  random: Random,
): Promise<void> {
  plan.absorbNorms();
  const sites = perTokenSites(plan.sites);
  const hasBalance = (site: Site): boolean => `${site.name}.scale` in balance;
  for (const site of sites.filter(hasBalance)) {
    const { mean, scale, ...lowRankTerm } = underPrefix(`${site.name}.`, balance);
    const withHadamard = isNormOutput(site) || r4;
    const { forward, dual } = siteTransforms({ scale, ...lowRankTerm }, withHadamard, random);
    plan.online[site.name] = { shift: mean, ...forward };
    plan.changeInput(site, { shift: mean, ...dual });
  }

  const oSite = attentionIn(plan.sites);
  if (oSite) {
    const valueSize = oSite.producer.headSize;
    const keySize = cachedKeys(oSite.producer).headSize;
    const hadamard = await denseRotation(randomHadamard(valueSize, random));
    const keyHadamard = keySize === valueSize ? hadamard : await denseRotation(randomHadamard(keySize, random));
    if (!sharesKv(oSite.producer)) {
      balanceKeysAndQueries(plan, balance, r3 ? keyHadamard : identity(keySize));
    } else if (r3) {
      // Keys that several blocks share cannot take a balance that was fitted to the queries of only one of them.
      plan.hadamardOnKeys();
    }
    balanceValuesAndOutput(plan, oSite, balance, hadamard, r3);
  }

  // The input of the experts' down projections has no balance, and gets plain R4.
  if (r4) plan.addR4AndScales(random, undefined, r4Sites(sites.filter((site) => !hasBalance(site))));
  for (const [linear, scale] of Object.entries(underPrefix("outputs.", balance))) plan.balanceOutputs(linear, scale);
}

/**
 * Gives a site's T as `forward` and T⁻ᵀ as `dual`. With `withHadamard`, both are followed by random signs and a
 * Hadamard transform. A `Transform` applies its low-rank term last, so the term's basis goes through the signs and the
 * Hadamard transform here, and the signs are merged with the diagonal.
 */
function siteTransforms(
  balance: SiteBalance,
  withHadamard: boolean,
  random: Random,
): { forward: Transform; dual: Transform } {
  const width = balance.scale.data.length;
  const signs = withHadamard ? random.signs(width) : new Float32Array(width).fill(1);
  const signedScale = { data: balance.scale.data.map((value, i) => value * signs[i]), shape: [width] };
  let basis = balance.basis ? scaleColumns(toF64(balance.basis), new Float64Array(signs)) : undefined;
  if (basis && withHadamard) basis = applyHadamard(basis, hadamardCore(width).core);

  /** `inSubspace` is K or K⁻ᵀ, and the low-rank term adds U (K − I) Uᵀ x to x. */
  const transformOf = (scale: NdArray, inSubspace?: NdArray): Transform => {
    const withoutLowRank = withHadamard ? { scale, ...hadamardTransform(width) } : { scale };
    if (!basis || !inSubspace) return withoutLowRank;
    const change = addScaled(toF64(inSubspace), identity(inSubspace.shape[0]), -1);
    return { ...withoutLowRank, read: toF32(multiplySync(change, basis)), write: toF32(basis) };
  };
  return {
    forward: transformOf(signedScale, balance.forward),
    dual: transformOf(reciprocal(signedScale), balance.dual),
  };
}

/** Multiplies the keys by their T and the queries by T⁻ᵀ, and then both by `rotation`, all at inference. */
function balanceKeysAndQueries(plan: FoldPlan, balance: BalanceArrays, rotation: Matrix): void {
  // Subtracting the keys' mean shifts all the scores of a query equally, so the softmax needs no correction for it.
  plan.online.key = { shift: balance["key.mean"], mix: stackHeads(rotateHeads(balance["key.forward"], rotation)) };
  if ("key.centre" in balance) plan.tensors[KEY_CENTRE] = balance["key.centre"];
  plan.online.query = { mix: stackHeads(rotateHeads(balance["key.dual"], rotation)) };
}

/** Balances each head of the values, as far as that can be folded into v, and each head of the input of o. */
function balanceValuesAndOutput(
  plan: FoldPlan,
  oSite: Site<Attention>,
  balance: BalanceArrays,
  hadamard: Matrix,
  hasR3: boolean,
): void {
  const attention = oSite.producer;
  const oMean = balance[`${oSite.name}.mean`];
  const oForward = rotateHeads(balance[`${oSite.name}.forward`], hadamard);
  const oDual = rotateHeads(balance[`${oSite.name}.dual`], hadamard);
  plan.changeInput(oSite, { shift: flatten(oMean), mix: stackHeads(oDual) });

  if (oSite.folds?.transform !== "heads") {
    if (hasR3) plan.hadamardOnValues(oSite);
    plan.online[oSite.name] = { shift: flatten(oMean), mix: stackHeads(oForward) };
    return;
  }

  const valueMean = balance["value.mean"];
  const valueForward = rotateHeads(balance["value.forward"], hadamard);
  const valueDual = rotateHeads(balance["value.dual"], hadamard);
  plan.changeProducer(oSite, { shift: flatten(valueMean), mix: stackHeads(valueForward) });

  // Attention averages its values, so in the place of x it returns T_v (x − m_v), where m_v is the values' mean. The
  // quantizer of o should get T_o (x − m_o). So the online transform subtracts T_v (m_o − m_v) and applies T_o T_v⁻¹.
  const shifts: Float64Array[] = [];
  const matrices: Matrix[] = [];
  for (const head of range(attention.heads)) {
    const kvHead = kvHeadOf(head, attention);
    const valueMeanOfHead = ofHead(valueMean, kvHead);
    const meanDifference = Float64Array.from(ofHead(oMean, head), (mean, i) => mean - valueMeanOfHead[i]);
    shifts.push(multiplySync(valueForward[kvHead], { data: meanDifference, shape: [attention.headSize, 1] }).data);
    matrices.push(multiplySync(oForward[head], valueDual[kvHead], { transposeB: true }));
  }
  plan.online[oSite.name] = { shift: flatten(stackRows(shifts, attention.headSize)), mix: stackHeads(matrices) };
}

/** Takes one matrix for each head, `[heads, size, size]`, and multiplies each from the left by `rotation`. */
function rotateHeads(matrices: NdArray, rotation: Matrix): Matrix[] {
  return range(matrices.shape[0]).map((head) =>
    multiplySync(rotation, { data: new Float64Array(ofHead(matrices, head)), shape: rotation.shape })
  );
}

/** Stacks the heads' matrices into one f32 array, `[heads, size, size]`. */
function stackHeads(matrices: readonly Matrix[]): NdArray {
  const { data } = stackRows(matrices.map((matrix) => matrix.data), matrices[0].data.length);
  return { data, shape: [matrices.length, ...matrices[0].shape] };
}
