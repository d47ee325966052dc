import { discard, type NdArray, range, rowsOf, sizeOf } from "../base/array.ts";
import { withPrefix } from "../base/records.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { uploadVector } from "../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import { adopt, adoptAll, adoptRows, evaluate, uploadAll } from "../kernels/transfer.ts";
import { type Decoder, type Model, sitesOf } from "./decoder.ts";
import { EXPERT_POOL, ExpertPool } from "./expert_pool.ts";
import type { Integers, QuantizedWeight } from "./grids/grid.ts";
import type { Types } from "./grids/mixes.ts";
import { bareNorm } from "./norm.ts";
import { ropeTables } from "./rope.ts";
import type { Scheme } from "./scheme.ts";
import { expertPrefix, expertsIn, expertSites, linearsOf, type Site } from "./sites.ts";

/** The quantized weights of one block, by layer. */
export type QuantizedBlock = Record<string, QuantizedWeight>;

/** A model as it runs: its tensors, the quantizers at inference, and any quantized weights that replace its own. */
export interface Network {
  readonly model: Model;
  readonly scheme: Scheme;
  /** Those of a block without its experts, or those of one `expert`. */
  readonly quantized?: (layer: number, expert?: number) => Promise<QuantizedBlock>;
  /** Present if its weights are a mix of ggml's types. The model then reads what no site does, such as its head, as rounded. */
  readonly mix?: {
    readonly types: Types;
    /** Rows of such a tensor as blocks. */
    blocks(name: string, rows?: readonly [number, number]): Promise<NdArray<Uint8Array>>;
  };
}

/** Reads the tensors whose names start with `prefix`, and names them without it. */
export async function readGroup(
  model: Model,
  prefix: string,
  wanted: (name: string) => boolean = () => true,
): Promise<Record<string, NdArray>> {
  const arrays: Record<string, NdArray> = {};
  for (const full of model.shapes.keys()) {
    const name = full.slice(prefix.length);
    if (full.startsWith(prefix) && wanted(name)) arrays[name] = await model.read(full);
  }
  return arrays;
}

/** Has the block after `layer` fetched while this one is worked on. */
export function expectNextBlock(model: Model, layer: number): void {
  model.readAhead?.([...model.shapes.keys()].filter((name) => name.startsWith(`blocks.${layer + 1}.`)));
}

/** Puts a block's weights on the device, in the form that `BlockPass` takes. Its experts may fill `expertRoom` bytes. */
export async function loadBlock(backend: Backend, network: Network, layer: number, expertRoom = 0): Promise<Tensors> {
  const { model } = network;
  const [sites, quantized] = [sitesOf(model.decoder, layer), await network.quantized?.(layer)];
  const prefix = `blocks.${layer}.`;
  const names = [...model.shapes.keys()].filter((name) => name.startsWith(prefix))
    .map((name) => name.slice(prefix.length)).filter((name) => !name.startsWith(expertPrefix()));
  const weights = await loadLayers(backend, network, { prefix, names, sites }, quantized);
  if (expertsIn(sites)) weights[EXPERT_POOL] = expertPool(backend, network, layer, expertRoom);
  if (!network.quantized) expectNextBlock(model, layer);
  return weights;
}

/** The experts of a block that has some, which may fill `room` bytes of the device. */
export function expertPool(backend: Backend, network: Network, layer: number, room: number): ExpertPool {
  const site = expertsIn(sitesOf(network.model.decoder, layer))!;
  return new ExpertPool(backend, site, (expert) => loadExpert(backend, network, layer, expert), room);
}

/** `loadBlock` for the layers of one expert. */
export async function loadExpert(backend: Backend, network: Network, layer: number, expert: number): Promise<Tensors> {
  const { model: { decoder, shapes } } = network;
  const [sites, prefix] = [expertSites(expertsIn(sitesOf(decoder, layer))!), `blocks.${layer}.${expertPrefix(expert)}`];
  const names = linearsOf(...sites).flatMap((linear) => [`${linear}.weight`, `${linear}.bias`])
    .filter((name) => shapes.has(prefix + name));
  return await loadLayers(backend, network, { prefix, names, sites }, await network.quantized?.(layer, expert));
}

/** The tensors of these `names` under `prefix`, in which what is `quantized` replaces the layers of `sites`. */
async function loadLayers(
  backend: Backend,
  { model, scheme }: Network,
  { prefix, names, sites }: { prefix: string; names: readonly string[]; sites: readonly Site[] },
  quantized?: QuantizedBlock,
): Promise<Tensors> {
  const replaced = Object.entries(quantized ?? {}).flatMap((
    [linear, { bias }],
  ) => [`${linear}.weight`, bias && `${linear}.bias`]);
  const weights = bundle<string>({});
  for (const name of names.filter((name) => !replaced.includes(name))) {
    const shape = model.shapes.get(prefix + name)!;
    weights[name] = await adoptRows(backend, shape, (rows) => model.read(prefix + name, rows));
  }
  for (const site of quantized ? sites : []) {
    Object.assign(weights, await loadQuantized(backend, site, quantized!, scheme));
  }
  return weights;
}

/** The rows in `sampleExpertRows`, as a multiple of their width. */
const SAMPLED_ROWS = 4;

/**
 * The first rows of each expert's layers that read `site`, scaled to the energy of the layers that one token meets. They
 * stand for all rows where only WᵀW counts.
 */
export async function sampleExpertRows(model: Model, layer: number, site: Site): Promise<NdArray> {
  const { count, active, readers } = site.experts!;
  const [{ outputs }] = readers;
  const rows = Math.min(outputs, Math.ceil(SAMPLED_ROWS * site.width / count / readers.length));
  const scale = Math.sqrt(active * outputs / (count * rows));
  const names = range(count).flatMap((expert) => readers.map(({ name }) => `${expertPrefix(expert)}${name}.weight`));
  const data = new Float32Array(names.length * rows * site.width);
  for (const [i, name] of names.entries()) {
    const part = await model.read(`blocks.${layer}.${name}`, [0, rows]);
    data.set(part.data.map((value) => scale * value), i * part.data.length);
  }
  return { data, shape: [names.length * rows, site.width] };
}

/**
 * The tensors that stand for a site's quantized weights: codes where an integer product gives the same, or nearly the same
 * if the pass may be `int8`; else values.
 */
export async function loadQuantized(
  backend: Backend,
  site: Site,
  quantized: QuantizedBlock,
  scheme: Scheme,
  int8 = false,
): Promise<Record<string, Tensor>> {
  const tensors: Record<string, Tensor> = {};
  for (const linear of linearsOf(site)) {
    const weight = quantized[linear];
    if (weight.bias) tensors[`${linear}.bias`] = backend.upload(weight.bias);
    if (weight.inputScale) tensors[`${linear}.inputScale`] = backend.upload(weight.inputScale);
    // One integer product cannot carry a range for each head.
    const exact = scheme.activations && site.producer.kind !== "attention";
    const integers = (exact || int8) && weight.grid.uniform?.integersOf(weight);
    if (integers && fitsIntegerProduct(integers)) {
      const [name, { codes, scales }] = [exact ? linear : `${linear}.int8`, integers];
      tensors[`${name}.codes`] = backend.upload(codes);
      tensors[`${name}.scales`] = backend.upload({ data: scales.data, shape: scales.shape.slice(1) });
    } else tensors[`${linear}.weight`] = await weight.grid.values(backend, weight);
  }
  return tensors;
}

/** Whether `Graph.integerMatmul` can take a weight: one scale per row, no zeros, and codes within ±64. */
function fitsIntegerProduct({ bits, scales, zeros }: Integers): boolean {
  return bits <= 7 && scales.shape[0] === 1 && zeros.data.every((zero) => zero === 0);
}

/** The RoPE tables of the given positions in a sequence of `length` tokens; none for a model without RoPE. */
export function loadPositions(
  backend: Backend,
  decoder: Decoder,
  length: number,
  positions: ArrayLike<number> = range(length),
): Tensors {
  const { rope, localRope } = decoder;
  return uploadAll<string>(backend, {
    ...(rope && ropeTables(rope, positions, length)),
    ...(localRope && withPrefix("local.", ropeTables(localRope, positions, length))),
  });
}

/** The stream before the first block. */
export async function embed(
  backend: Backend,
  model: Model,
  tokens: ArrayLike<number>,
  positions: ArrayLike<number> = range(tokens.length),
): Promise<Tensor> {
  const tables = [await readRows(model, "embedding", tokens)];
  if (model.shapes.has("positions")) tables.push(await readRows(model, "positions", positions));
  using held = new DisposableStack();
  held.defer(() => tables.forEach(discard));
  const parts = tables.map((table): Operand => held.use(backend.upload(table)));
  const { decoder } = model;
  const second = decoder.layerInputs && held.use(adoptAll<string>(backend, {
    rows: await readRows(model, "layerInputs.table", tokens),
    ...await readGroup(model, "layerInputs.", (name) => name !== "table"),
  }));
  return await evaluate(backend, (graph) => {
    const residual = scaledEmbedding(graph, decoder, parts.reduce((a, b) => graph.add(a, b)));
    return second ? graph.concat([residual, layerInputs(graph, decoder, residual, second)], 1) : residual;
  });
}

/** Embeddings times `Decoder.embeddingScale`. */
export function scaledEmbedding(graph: Graph, { embeddingScale }: Decoder, words: Operand): Operand {
  return embeddingScale ? graph.mul(words, embeddingScale) : words;
}

/** Each block's input `[tokens, layers · width]`: its part of the second table's `rows`, and of a projection of the first's. */
function layerInputs(graph: Graph, decoder: Decoder, embedded: Operand, tensors: Tensors): Operand {
  const [{ width }, { rows }] = [decoder.layerInputs!, tensors];
  const projected = graph.matmul(embedded, tensors["projection.weight"], { transposeB: true });
  const parts = graph.reshape(graph.mul(projected, decoder.hidden ** -0.5), [-1, width]);
  const normed = graph.reshape(graph.mul(bareNorm(graph, decoder, parts), tensors["norm.gain"]), rows.shape);
  return graph.mul(graph.add(normed, graph.mul(rows, Math.sqrt(width))), Math.SQRT1_2);
}

/** The most floats of the embedding table that are on a device at a time. */
const LOOKED_UP = 2 ** 27;

/** `embed` for each window of `tokens` `[windows, length]`. A word goes to a device once for many of its uses. */
export async function* embedWindows(
  backend: Backend,
  model: Model,
  tokens: NdArray<Int32Array>,
): AsyncGenerator<[window: number, stream: Tensor]> {
  const [windows, length] = tokens.shape;
  const wordsOf = (window: number): Int32Array => rowsOf(tokens, window, window + 1).data;
  if (!backend.capabilities.separateMemory || model.decoder.layerInputs) {
    for (const window of range(windows)) yield [window, await embed(backend, model, wordsOf(window))];
    return;
  }
  using positions = model.shapes.has("positions")
    ? adopt(backend, await model.read("positions", [0, length]))
    : undefined;
  for (let window = 0, end = 0; window < windows;) {
    const places = new Map<number, number>();
    do for (const word of wordsOf(end++)) places.getOrInsert(word, places.size); while (
      end < windows && (places.size + length) * model.decoder.hidden <= LOOKED_UP
    );
    using table = adopt(backend, await readRows(model, "embedding", [...places.keys()]));
    for (; window < end; window++) {
      using indices = uploadVector(backend, wordsOf(window).map((word) => places.get(word)!));
      const stream = await evaluate(backend, (graph) => {
        const words = graph.gather(table, indices);
        return scaledEmbedding(graph, model.decoder, positions ? graph.add(words, positions) : words);
      });
      yield [window, stream];
    }
  }
}

/** Rows that lie within this many floats of each other are fetched in one read, of at most `LONGEST_READ`. */
const [NEARBY, LONGEST_READ] = [8192, 2 ** 20];

/** The given rows of a table, which is never read as a whole. */
export async function readRows(model: Model, name: string, rows: ArrayLike<number>): Promise<NdArray> {
  const rest = model.shapes.get(name)!.slice(1);
  const width = sizeOf(rest);
  const data = new Float32Array(rows.length * width);
  const order = range(rows.length).sort((a, b) => rows[a] - rows[b]);
  for (let from = 0, to = 1; from < order.length; from = to++) {
    const first = rows[order[from]];
    while (
      to < order.length && (rows[order[to]] - rows[order[to - 1]]) * width <= NEARBY &&
      (rows[order[to]] - first) * width <= LONGEST_READ
    ) to++;
    const piece = await model.read(name, [first, rows[order[to - 1]] + 1]);
    for (const i of order.slice(from, to)) {
      data.set(piece.data.subarray((rows[i] - first) * width, (rows[i] - first + 1) * width), i * width);
    }
    discard(piece);
  }
  return { data, shape: [rows.length, ...rest] };
}
