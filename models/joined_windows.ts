/**
 * Takes several windows through a block in one pass, with their tokens one after the other. A GPU then needs fewer
 * launches, and gets larger products. Each window's result is the same as in a pass of its own.
 */
import { range } from "../base/array.ts";
import { mapValues } from "../base/records.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Tensor, Tensors } from "../kernels/tensor.ts";
import type { Block } from "./block.ts";
import { type Decoder, sitesOf } from "./decoder.ts";
import { SINKS } from "./mixers/attention.ts";
import { mixerKind } from "./mixers/registry.ts";
import { loadPositions } from "./positions.ts";
import { attentionIn, expertsIn, type Mixer, mixersIn } from "./sites.ts";

/** Whether a block can take joined windows. Experts are routed for each window, and a recurrent mixer takes only one. */
export function canJoinWindows(decoder: Decoder, layer: number): boolean {
  const sites = sitesOf(decoder, layer);
  const keepsWindowsApart = ({ kind }: Mixer): boolean => kind === "attention" || !mixerKind(kind).mixesTokens;
  return !expertsIn(sites) && mixersIn(sites).every(keepsWindowsApart);
}

/** Like `loadPositions`, for so many `windows` of that `length` one after the other. */
export async function joinedPositions(
  backend: Backend,
  decoder: Decoder,
  length: number,
  windows: number,
): Promise<Tensors> {
  if (windows === 1) return loadPositions(backend, decoder, length);
  using tables = loadPositions(backend, decoder, length);
  return await backend.run((graph) =>
    mapValues<string, Tensor, Operand>(tables, (table) => graph.concat(Array(windows).fill(table), 0))
  );
}

/** Makes a block attend within each of so many `windows`. Its positions must be those of all their tokens. */
export function withJoinedWindows(graph: Graph, block: Block, windows: number): Block {
  const attention = attentionIn(sitesOf(block.decoder, block.layer))?.producer;
  if (windows === 1 || !attention) return block;
  const settings = { scale: attention.scale, window: attention.window, sinks: block.weights[SINKS] };
  return {
    ...block,
    attend(query, { key, value }): Operand {
      const length = query.shape[0] / windows;
      const results = range(windows).map((window) => {
        const tokensOf = (x: Operand): Operand => graph.slice(x, 0, window * length, (window + 1) * length);
        return graph.attention(tokensOf(query), tokensOf(key), tokensOf(value), settings);
      });
      return graph.concat(results, 0);
    },
  };
}
