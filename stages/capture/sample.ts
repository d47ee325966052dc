/** A small sample of ordinary activations from the first window. `--iterate checked` tries rotations on it. */
import { type NdArray, range } from "../../base/array.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { BlockPass } from "../../models/forward.ts";
import { type Site, sitesProducedBy, valuesPerScale } from "../../models/sites.ts";

/** The tokens that are sampled at each site. Every check rotates the whole sample, so it is kept small. */
const SAMPLE_TOKENS = 32;
/** The window's first token is sampled twice, because all other tokens attend to it. */
const FIRST_TOKEN_COPIES = 2;

/** The positions of the sampled tokens, which are spread evenly over a window. */
export function samplePositions(windowLength: number): NdArray {
  const laterCount = SAMPLE_TOKENS - FIRST_TOKEN_COPIES;
  const later = range(laterCount).map((i) => Math.ceil((i + 1) * (windowLength - 1) / laterCount));
  return { data: Float32Array.from([...Array(FIRST_TOKEN_COPIES).fill(0), ...later]), shape: [SAMPLE_TOKENS] };
}

/**
 * Takes the sample from a pass that has run. `r1` holds the outputs of all the block's norms at `positions`. If there
 * is an `r2Site`, `r2` holds that site's input there, with one row for each head.
 */
export function sampleActivations(
  graph: Graph,
  pass: BlockPass,
  positions: Operand,
  r2Site?: Site,
): Record<string, Operand> {
  const sampleAt = (site: Site): Operand =>
    graph.reshape(graph.gather(pass.rotatedInput(site), positions), [-1, valuesPerScale(site)]);
  const r1 = graph.concat(sitesProducedBy("norm", pass.sites).map(sampleAt), 0);
  return r2Site ? { r1, r2: sampleAt(r2Site) } : { r1 };
}
