import { firstNonFinite, type NdArray, range } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { compute } from "../../kernels/transfer.ts";
import { canRotateStream, type Decoder, type Model, sitesOf } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { embed, loadBlock, loadPositions } from "../../models/network.ts";
import { endsBranch, madeBy, type Site } from "../../models/sites.ts";

/**
 * The names of the activations that R1 is learned from: what a block adds to the residual stream or, if R1 is not to turn
 * that, the inputs of its branches.
 */
export function writesOf(decoder: Decoder, layer: number): string[] {
  return turnedSites(decoder, sitesOf(decoder, layer)).map(([name]) => name);
}

function turnedSites(decoder: Decoder, sites: readonly Site[]): [string, Site][] {
  if (!canRotateStream(decoder)) return madeBy("norm", sites).map((site) => [`${site.name}.input`, site]);
  return sites.filter(endsBranch).map((site) => [`${site.linears.at(0)?.name ?? site.name}.output`, site]);
}

/** The tokens of a window's opening. A model's largest activations are nearly always among them. */
const OPENING = 8;

/** The `writesOf` a finished pass. R1 acts on a LayerNorm model only after they have been centred. */
export function streamWrites(graph: Graph, decoder: Decoder, { sites, seen }: BlockPass): Record<string, Operand> {
  const centred = (x: Operand): Operand =>
    decoder.norm === "layer" ? graph.sub(x, graph.div(graph.reduce("sum", x), decoder.hidden)) : x;
  const rowsOf = ({ name }: Site): Operand =>
    canRotateStream(decoder) ? centred(seen.written[name]) : seen.sites[name].input;
  return Object.fromEntries(turnedSites(decoder, sites).map(([name, site]) => [name, rowsOf(site)]));
}

/**
 * What the first tokens of `window` write in every block of the dense model, for the price of reading the weights. It
 * ends at an overflow, which the pass over whole windows will name.
 */
export async function* openingWrites(
  backend: Backend,
  model: Model,
  window: Int32Array,
): AsyncGenerator<{ layer: number; name: string; rows: NdArray }> {
  const [{ decoder }, tokens] = [model, window.subarray(0, OPENING)];
  using positions = loadPositions(backend, decoder, window.length, range(tokens.length));
  using embedded = await embed(backend, model, tokens);
  let stream = await backend.download(embedded);
  for (const layer of range(decoder.layers)) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const found = await compute<string>(backend, (graph, put) => {
      const pass = new BlockPass(graph, { decoder, layer, weights, scheme: {}, positions });
      return { next: pass.run(put(stream)), ...streamWrites(graph, decoder, pass) };
    });
    stream = found.next;
    if (firstNonFinite(stream.data) >= 0) return;
    for (const name of writesOf(decoder, layer)) yield { layer, name, rows: found[name] };
  }
}
