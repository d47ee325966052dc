/** Puts a block's weights on the device, with quantized weights in the place of the originals where there are any. */
import type { Backend } from "../kernels/backend.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import { adoptRows } from "../kernels/transfer.ts";
import { type Model, sitesOf } from "./decoder.ts";
import { EXPERT_POOL, ExpertPool } from "./expert_pool.ts";
import type { Integers } from "./grids/grid.ts";
import { convertToInt8 } from "./int8.ts";
import type { Network, QuantizedBlock } from "./network.ts";
import { groupSizeAt, quantizesSite, type Scheme } from "./scheme.ts";
import { expertPrefix, expertsIn, expertSites, linearsOf, type Site } from "./sites.ts";
import type { ComingTensor } from "./weights_ahead.ts";

/** How experts are loaded. */
export interface ExpertOptions {
  /** Whether they are converted to int8, for fast and approximate products. */
  readonly int8?: boolean;
}

/** Starts to fetch the block after `layer` from the disk, so that it arrives while this block is computed. */
export function prefetchNextBlock(model: Model, layer: number): void {
  model.readAhead?.([...model.shapes.keys()].filter((name) => name.startsWith(`blocks.${layer + 1}.`)));
}

/** Puts one of a model's tensors, or rows `[start, end)` of it, on the device as f32. */
export function loadTensor(
  backend: Backend,
  model: Model,
  name: string,
  [start, end]: readonly [number, number] = [0, model.shapes.get(name)![0]],
): Promise<Tensor> {
  return adoptRows(backend, model.shapes.get(name)!.with(0, end - start), async ([from, to]) => {
    const rows = [start + from, start + to] as const;
    const halves = backend.writeHalves ? await model.readHalves?.(name, rows) : undefined;
    return halves ?? await model.read(name, rows);
  });
}

/**
 * Loads a block's weights in the form that `BlockPass` takes. Experts are loaded later, when tokens are routed to them,
 * and up to `expertBytes` of them then stay on the device.
 */
export async function loadBlock(
  backend: Backend,
  network: Network,
  layer: number,
  expertBytes = 0,
  expertOptions?: ExpertOptions,
): Promise<Tensors> {
  const { model } = network;
  const sites = sitesOf(model.decoder, layer);
  const quantized = await network.quantized?.(layer);
  const prefix = `blocks.${layer}.`;
  const names = namesOutsideExperts(model, prefix);
  const weights = await loadTensors(backend, network, { prefix, names, sites }, quantized);
  if (expertsIn(sites)) weights[EXPERT_POOL] = expertPool(backend, network, layer, expertBytes, expertOptions);
  if (!network.quantized) {
    prefetchNextBlock(model, layer);
    network.weightsAhead?.expect(comingTensors(backend, model, `blocks.${layer + 1}.`));
  }
  return weights;
}

/** The names of a block's tensors without its `prefix`, leaving out those of its experts. */
function namesOutsideExperts(model: Model, prefix: string): string[] {
  return [...model.shapes.keys()]
    .filter((name) => name.startsWith(prefix))
    .map((name) => name.slice(prefix.length))
    .filter((name) => !name.startsWith(expertPrefix()));
}

function comingTensors(backend: Backend, model: Model, prefix: string): ComingTensor[] {
  const names = namesOutsideExperts(model, prefix).map((name) => prefix + name);
  return names.map((name) => ({ name, shape: model.shapes.get(name)!, load: () => loadTensor(backend, model, name) }));
}

/** Makes the pool that loads a block's experts on demand, and keeps up to `maxBytes` of them on the device. */
export function expertPool(
  backend: Backend,
  network: Network,
  layer: number,
  maxBytes: number,
  { int8 }: ExpertOptions = {},
): ExpertPool {
  const site = expertsIn(sitesOf(network.model.decoder, layer))!;
  const load = async (expert: number): Promise<Tensors> => {
    const weights = await loadExpert(backend, network, layer, expert);
    if (int8) await convertToInt8(backend, linearsOf(...expertSites(site)), weights);
    return weights;
  };
  return new ExpertPool(backend, site, load, maxBytes);
}

/** Loads the linear layers of one expert. Their names lack the expert's prefix. */
export async function loadExpert(backend: Backend, network: Network, layer: number, expert: number): Promise<Tensors> {
  const { decoder, shapes } = network.model;
  const sites = expertSites(expertsIn(sitesOf(decoder, layer))!);
  const prefix = `blocks.${layer}.${expertPrefix(expert)}`;
  const names = linearsOf(...sites)
    .flatMap((linear) => [`${linear}.weight`, `${linear}.bias`])
    .filter((name) => shapes.has(prefix + name));
  const quantized = await network.quantized?.(layer, expert);
  return await loadTensors(backend, network, { prefix, names, sites }, quantized);
}

/** Loads the tensors with these `names` under `prefix`. If `quantized` is given, it replaces the layers of `sites`. */
async function loadTensors(
  backend: Backend,
  { model, scheme, weightsAhead }: Network,
  { prefix, names, sites }: { prefix: string; names: readonly string[]; sites: readonly Site[] },
  quantized?: QuantizedBlock,
): Promise<Tensors> {
  const replaced = new Set<string>();
  for (const [linear, weight] of Object.entries(quantized ?? {})) {
    replaced.add(`${linear}.weight`);
    if (weight.bias) replaced.add(`${linear}.bias`);
  }
  const weights = bundle<string>({});
  for (const name of names) {
    if (replaced.has(name)) continue;
    weights[name] = weightsAhead?.take(prefix + name) ?? await loadTensor(backend, model, prefix + name);
  }
  if (!quantized) return weights;
  for (const site of sites) Object.assign(weights, await loadQuantized(backend, site, quantized, scheme));
  return weights;
}

/**
 * Uploads the quantized layers of one site. A weight goes up as integer codes and scales if an integer product gives
 * the exact result, or if `allowInt8` accepts the small error of rounding its input. Otherwise it is dequantized to
 * f32.
 */
export async function loadQuantized(
  backend: Backend,
  site: Site,
  quantized: QuantizedBlock,
  scheme: Scheme,
  allowInt8 = false,
): Promise<Record<string, Tensor>> {
  // An integer product takes one scale for each token, and none for each head or group.
  const isExact = quantizesSite(site, scheme) && groupSizeAt(site, scheme) === site.width;
  const tensors: Record<string, Tensor> = {};
  for (const linear of linearsOf(site)) {
    const weight = quantized[linear];
    if (weight.bias) tensors[`${linear}.bias`] = backend.upload(weight.bias);
    if (weight.inputScale) tensors[`${linear}.inputScale`] = backend.upload(weight.inputScale);
    const integers = isExact || allowInt8 ? weight.grid.uniform?.integersOf(weight) : undefined;
    if (integers && fitsIntegerProduct(integers)) {
      const name = isExact ? linear : `${linear}.int8`;
      const { codes, scales } = integers;
      tensors[`${name}.codes`] = backend.upload(codes);
      tensors[`${name}.scales`] = backend.upload({ data: scales.data, shape: scales.shape.slice(1) });
    } else {
      tensors[`${linear}.weight`] = await weight.grid.values(backend, weight);
    }
  }
  return tensors;
}

/** Whether `Graph.integerMatmul` can take a weight. It needs codes within ±64, one scale per row and no zero points. */
function fitsIntegerProduct({ bits, scales, zeros }: Integers): boolean {
  return bits <= 7 && scales.shape[0] === 1 && zeros.data.every((zero) => zero === 0);
}
