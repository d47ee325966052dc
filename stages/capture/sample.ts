/** A few ordinary activations, on which `--iterate checked` tries each rotation. */
import { type NdArray, range } from "../../base/array.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { BlockPass } from "../../models/forward.ts";
import { madeBy, rangeWidth, type Site } from "../../models/sites.ts";

const [TOKENS, FIRST_TOKENS] = [32, 2];

/** The places of the sample's tokens in a window, evenly spread. The first counts twice, since all others attend to it. */
export function samplePlaces(length: number): NdArray {
  const others = TOKENS - FIRST_TOKENS;
  const places = [
    ...Array(FIRST_TOKENS).fill(0),
    ...range(others).map((i) => Math.ceil((i + 1) * (length - 1) / others)),
  ];
  return { data: Float32Array.from(places), shape: [TOKENS] };
}

/** At those `places`, what the quantizers get of a finished pass: `r1` from each norm, and `r2` from the `heads`. */
export function sampleOf(
  graph: Graph,
  pass: BlockPass,
  places: Operand,
  heads?: Site,
): Record<string, Operand> {
  const rowsAt = (site: Site): Operand =>
    graph.reshape(graph.gather(pass.rotatedInput(site), places), [-1, rangeWidth(site)]);
  return { r1: graph.concat(madeBy("norm", pass.sites).map(rowsAt), 0), ...(heads && { r2: rowsAt(heads) }) };
}
