/**
 * The activations that R1 is learned from. They are the outputs of o and down, which a block adds to the residual
 * stream. Learning from the stream itself, or from the outputs of the norms, gave a worse perplexity. In a model whose
 * stream cannot be rotated, R1 acts on the outputs of the norms, and so is learned from those.
 */
import { firstNonFinite, type NdArray, range, sumOf } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { compute } from "../../kernels/transfer.ts";
import { canRotateStream, type Decoder, type Model, sitesOf } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { embed } from "../../models/embedding.ts";
import { loadBlock } from "../../models/load_block.ts";
import { loadPositions } from "../../models/positions.ts";
import { endsBranch, type Site, sitesProducedBy } from "../../models/sites.ts";

/** A model's largest activations are nearly always among this many tokens at the start of a window. */
const FIRST_TOKENS = 8;

/** The sites that give R1 its activations, each with the name of those activations, such as `down.output`. */
function r1Sources(decoder: Decoder, sites: readonly Site[]): { name: string; site: Site }[] {
  if (!canRotateStream(decoder)) {
    return sitesProducedBy("norm", sites).map((site) => ({ name: `${site.name}.input`, site }));
  }
  return sites.filter(endsBranch).map((site) => ({ name: `${site.linears.at(0)?.name ?? site.name}.output`, site }));
}

/** The names under which `r1Activations` returns a block's activations. */
export function r1ActivationNames(decoder: Decoder, layer: number): string[] {
  return r1Sources(decoder, sitesOf(decoder, layer)).map(({ name }) => name);
}

/** Takes R1's activations, each `[tokens, hidden]`, from a pass that has run. */
export function r1Activations(graph: Graph, decoder: Decoder, { sites, seen }: BlockPass): Record<string, Operand> {
  const rowsAt = (site: Site): Operand => {
    if (!canRotateStream(decoder)) return seen.sites[site.name].input;
    const written = seen.written[site.name];
    if (decoder.norm !== "layer") return written;
    // With LayerNorm, everything that is written to the stream has its mean subtracted before R1 acts on it.
    return graph.sub(written, graph.div(graph.reduce("sum", written), decoder.hidden));
  };
  return Object.fromEntries(r1Sources(decoder, sites).map(({ name, site }) => [name, rowsAt(site)]));
}

/** Gives the id of the first row of one window's activations of that name. The window's other rows follow it. */
export type FirstR1Id = (layer: number, window: number, name: string) => number;

/** Numbers all of R1's activations in a text: by block, then by window, then by name, and then by token. */
export function r1ActivationIds(decoder: Decoder, windowCount: number, windowLength: number): FirstR1Id {
  const namesByBlock = range(decoder.layers).map((layer) => r1ActivationNames(decoder, layer));
  return (layer, window, name) => {
    const names = namesByBlock[layer];
    const batchesOfEarlierBlocks = sumOf(namesByBlock.slice(0, layer), ({ length }) => length) * windowCount;
    return (batchesOfEarlierBlocks + names.length * window + names.indexOf(name)) * windowLength;
  };
}

/**
 * Runs the first few tokens of `window` through the whole dense model, and yields R1's activations in each block. That
 * costs little more than reading the weights. It stops silently at an overflow, which the full pass will report.
 */
export async function* r1ActivationsOfFirstTokens(
  backend: Backend,
  model: Model,
  window: Int32Array,
): AsyncGenerator<{ layer: number; name: string; rows: NdArray }> {
  const { decoder } = model;
  const tokens = window.subarray(0, FIRST_TOKENS);
  using positions = loadPositions(backend, decoder, window.length, range(tokens.length));
  using embedded = await embed(backend, model, tokens);
  let stream = await backend.download(embedded);
  for (const layer of range(decoder.layers)) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const outputs = await compute<string>(backend, (graph, put) => {
      const pass = new BlockPass(graph, { decoder, layer, weights, scheme: {}, positions });
      const next = pass.run(put(stream));
      return { next, ...r1Activations(graph, decoder, pass) };
    });
    stream = outputs.next;
    if (firstNonFinite(stream.data) >= 0) return;
    for (const name of r1ActivationNames(decoder, layer)) yield { layer, name, rows: outputs[name] };
  }
}
