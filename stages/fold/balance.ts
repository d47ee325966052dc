import { type Matrix, type NdArray, range, rowsOf, stackRows, toF32, toF64 } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { underPrefix } from "../../base/records.ts";
import { addScaled, identity, multiplySync, scaleColumns } from "../../kernels/linalg/mod.ts";
import { KEY_CENTRE } from "../../models/block.ts";
import { applyHadamard, hadamardCore } from "../../models/rotations/hadamard.ts";
import { denseRotation, randomHadamard } from "../../models/rotations/rotation.ts";
import { type Attention, attentionIn, madeBy, r4Sites, sharesCache, type Site, wideSites } from "../../models/sites.ts";
import type { FoldPlan } from "../../models/transforms/fold_plan.ts";
import { hadamardTransform } from "../../models/transforms/rotation_transform.ts";
import type { Transform } from "../../models/transforms/transform.ts";
import type { SiteBalance } from "../capture/artifact.ts";

/** Adds what `fitFolded` found for norms and attention to a plan, before its rotations. All of it goes into weights. */
export function applyFolded(plan: FoldPlan, balance: Record<string, NdArray>): void {
  const { tensors, folds } = plan;
  for (const site of madeBy("norm", plan.sites).filter(({ name }) => `${name}.scale` in balance)) {
    const scale = balance[`${site.name}.scale`];
    for (
      const name of ["gain", "bias"].map((part) => `${site.producer.name}.${part}`).filter((name) => name in tensors)
    ) {
      tensors[name] = { ...tensors[name], data: tensors[name].data.map((value, i) => value * scale.data[i]) };
    }
    plan.changeInput(site, { scale: reciprocal(scale) });
  }
  const site = attentionIn(plan.sites);
  if (!site) return;
  const { heads, kvHeads, headSize, keyNorm, queryNorm } = site.producer;
  if (site.folds?.transform === "heads") {
    plan.changeProducer(site, { mix: balance["value.forward"] });
    plan.changeInput(site, { mix: balance["value.dual"] });
  }
  if (sharesCache(site.producer)) return;
  const key = balance["key.scale"];
  if (`${keyNorm}.gain` in tensors) {
    for (const [name, power] of [[`${keyNorm}.gain`, 1], [`${queryNorm}.gain`, -1]] as const) {
      const data = tensors[name].data.map((gain, i) => gain * key.data[i % headSize] ** power);
      tensors[name] = { ...tensors[name], data };
    }
    return;
  }
  const ofQueries = range(heads).map((head) => rowOf(key, Math.floor(head * kvHeads / heads)));
  folds[site.producer.key].outputs.push({ scale: flat(key) });
  folds[site.producer.query].outputs.push({ scale: reciprocal(flat(stackRows(ofQueries, key.shape[1]))) });
}

/**
 * Adds what `fitOnline` found to a plan, in the place of all rotations. Each site gets its mean subtracted, its
 * balance, and a Hadamard transform. `mixed` says whether keys (R3) and products (R4) get theirs too.
 */
export async function applyOnline(
  plan: FoldPlan,
  balance: Record<string, NdArray>,
  mixed: { keys: boolean; down: boolean },
  random: Random,
): Promise<void> {
  plan.absorbNorms();
  const [balanced, others] = [true, false].map((has) =>
    wideSites(plan.sites).filter(({ name }) => `${name}.scale` in balance === has)
  );
  for (const site of balanced) {
    const { mean: shift, scale, ...lowRank } = underPrefix(`${site.name}.`, balance);
    const { forward, dual } = siteTransforms(
      { scale, ...lowRank },
      site.producer.kind === "norm" || mixed.down,
      random,
    );
    plan.online[site.name] = { shift, ...forward };
    plan.changeInput(site, { shift, ...dual });
  }
  const site = attentionIn(plan.sites);
  if (site) await balanceHeads(plan, site, balance, mixed.keys, random);
  if (mixed.down) plan.hadamardOnProducts(random, undefined, r4Sites(others));
  for (const [linear, scale] of Object.entries(underPrefix("outputs.", balance))) plan.balanceOutputs(linear, scale);
}

/** The online balance of keys and queries, of values, and of attention's output. */
async function balanceHeads(
  plan: FoldPlan,
  site: Site<Attention>,
  balance: Record<string, NdArray>,
  hadamardOnKeys: boolean,
  random: Random,
): Promise<void> {
  const { heads, kvHeads, headSize } = site.producer;
  const hadamard = await denseRotation(randomHadamard(headSize, random));
  const turned = (name: string, turn = hadamard): Matrix[] =>
    range(balance[name].shape[0]).map((head) =>
      multiplySync(turn, { data: new Float64Array(rowOf(balance[name], head)), shape: turn.shape })
    );
  if (!sharesCache(site.producer)) {
    // The keys' mean adds the same to all of a query's scores, so the softmax does not see it.
    const keyTurn = hadamardOnKeys ? hadamard : identity(headSize);
    plan.online.key = { shift: balance["key.mean"], mix: stacked(turned("key.forward", keyTurn)) };
    if ("key.centre" in balance) plan.tensors[KEY_CENTRE] = balance["key.centre"];
    plan.online.query = { mix: stacked(turned("key.dual", keyTurn)) };
  } else if (hadamardOnKeys) plan.hadamardOnKeys();

  const shift = flat(balance[`${site.name}.mean`]);
  plan.changeInput(site, { shift, mix: stacked(turned(`${site.name}.dual`)) });
  if (site.folds?.transform !== "heads") {
    if (hadamardOnKeys) plan.hadamardOnValues(site);
    plan.online[site.name] = { shift, mix: stacked(turned(`${site.name}.forward`)) };
    return;
  }

  // Attention averages its values, so what it returns is T_v (o − mean of v). That becomes T_o (o − mean of o).
  const [values, valuesBack, outputs] = [turned("value.forward"), turned("value.dual"), turned(`${site.name}.forward`)];
  const kvHead = (head: number): number => Math.floor(head * kvHeads / heads);
  const shifts = range(heads).map((head) => {
    const valueMean = rowOf(balance["value.mean"], kvHead(head));
    const gap = Float64Array.from(rowOf(balance[`${site.name}.mean`], head), (mean, i) => mean - valueMean[i]);
    return multiplySync(values[kvHead(head)], { data: gap, shape: [headSize, 1] }).data;
  });
  plan.changeProducer(site, { shift: flat(balance["value.mean"]), mix: stacked(values) });
  plan.online[site.name] = {
    shift: flat(stackRows(shifts, headSize)),
    mix: stacked(outputs.map((output, head) => multiplySync(output, valuesBack[kvHead(head)], { transposeB: true }))),
  };
}

/** T and T⁻ᵀ of a wide site. The low-rank term is carried through the Hadamard transform, since it applies last. */
function siteTransforms(balance: SiteBalance, mixed: boolean, random: Random): { forward: Transform; dual: Transform } {
  const width = balance.scale.data.length;
  const signs = mixed ? random.signs(width) : new Float32Array(width).fill(1);
  const scale = { data: balance.scale.data.map((value, i) => value * signs[i]), shape: [width] };
  const signed = balance.basis && scaleColumns(toF64(balance.basis), new Float64Array(signs));
  const basis = signed && mixed ? applyHadamard(signed, hadamardCore(width).core) : signed;
  const side = (diagonal: NdArray, small?: NdArray): Transform => ({
    scale: diagonal,
    ...(mixed && hadamardTransform(width)),
    ...(basis && small && {
      read: toF32(multiplySync(addScaled(toF64(small), identity(small.shape[0]), -1), basis)),
      write: toF32(basis),
    }),
  });
  return { forward: side(scale, balance.forward), dual: side(reciprocal(scale), balance.dual) };
}

function stacked(matrices: Matrix[]): NdArray {
  const { data } = stackRows(matrices.map(({ data }) => data), matrices[0].data.length);
  return { data, shape: [matrices.length, ...matrices[0].shape] };
}

function rowOf(array: NdArray, row: number): Float32Array {
  return rowsOf(array, row, row + 1).data;
}

function flat({ data }: NdArray): NdArray {
  return { data, shape: [data.length] };
}

function reciprocal({ data, shape }: NdArray): NdArray {
  return { data: data.map((value) => 1 / value), shape };
}
