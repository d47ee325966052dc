/** Where llama.cpp keeps a tensor's numbers in another order or form than transformers. */
import { gatherRows, type NdArray, range } from "../../../base/array.ts";
import { type Decoder, sitesOf } from "../../../models/decoder.ts";
import { runsIn } from "../../../models/grids/head_order.ts";
import { type DeltaNet, headOrder } from "../../../models/mixers/delta_net.ts";
import { sitesProducedBy } from "../../../models/sites.ts";
import { type Architecture, queryFactor } from "./architecture.ts";

/** Moves the numbers of a whole tensor, or its codes, scales or blocks, which have a row for each of its rows. */
export type Reorder = <Data extends Float32Array | Int8Array | Uint8Array>(rows: NdArray<Data>) => NdArray<Data>;

/** How a `Model`'s tensor changes on its way into the file. */
export interface Arrangement {
  readonly reorder?: Reorder;
  /** Changes each number. Only tensors that are never quantized have this. */
  readonly value?: (original: number) => number;
  /** The inverse of `value`, for reading a file. */
  readonly original?: (stored: number) => number;
}

/** Gives the arrangement of the `Model`'s tensor of this name. */
export function arrangementOf(architecture: Architecture, decoder: Decoder, tensor: string): Arrangement {
  const [, layer, name] = /^blocks\.(\d+)\.(.+?)(?:\.weight|\.bias)?$/.exec(tensor) ?? [];
  if (!layer) return {};
  if (architecture.interleaved && /^[qk]$/.test(name)) {
    return { reorder: (rows) => gatherRows(rows, interleaving(rows.shape[0], decoder.headSize)) };
  }
  if (name === "qNorm.gain") {
    const factor = queryFactor(architecture, decoder);
    return { value: (gain) => gain * factor, original: (gain) => gain / factor };
  }
  const site = sitesProducedBy("delta", sitesOf(decoder, Number(layer))).at(0);
  if (!site) return {};
  if (name === site.linears[0].name) return { reorder: reorderHeadColumns(site.producer) };
  return deltaNetArrangement(site.producer, name);
}

/** Every tensor of a delta net that has rows for the value heads gets them in llama.cpp's order. */
function deltaNetArrangement(delta: DeltaNet, name: string): Arrangement {
  const withRowPerChannel = [delta.qkv, `${delta.name}.taps`, delta.gate];
  const withRowPerHead = [delta.strength, delta.step, `${delta.name}.stepBias`];
  if (withRowPerChannel.includes(name)) return { reorder: reorderHeadRows(delta, delta.headSize) };
  if (withRowPerHead.includes(name)) return { reorder: reorderHeadRows(delta, 1) };
  // transformers stores `A_log`, and llama.cpp the decay rate itself, −exp(A_log).
  if (name === `${delta.name}.logRate`) {
    return { reorder: reorderHeadRows(delta, 1), value: (log) => -Math.exp(log), original: (rate) => Math.log(-rate) };
  }
  return {};
}

/** For each of llama.cpp's rows of q or k, the original row. It interleaves the two halves of each head. */
function interleaving(rows: number, headSize: number): number[] {
  return range(rows).map((row) => {
    const channel = row % headSize;
    const headStart = row - channel;
    const half = channel % 2;
    return headStart + half * headSize / 2 + Math.floor(channel / 2);
  });
}

/** Reorders a tensor that ends in `rowsPerHead` rows for each value head. The rows before those stay in place. */
function reorderHeadRows(delta: DeltaNet, rowsPerHead: number): Reorder {
  return (rows) => {
    const headRows = delta.heads * rowsPerHead;
    const first = rows.shape[0] - headRows;
    const moved = runsIn(headOrder(delta), headRows).map((row) => first + row);
    return gatherRows(rows, [...range(first), ...moved]);
  };
}

/** Reorders a tensor whose columns are the value heads, one after the other. */
function reorderHeadColumns(delta: DeltaNet): Reorder {
  return ({ data, shape }) => {
    const { heads } = delta;
    const [rows, width] = shape;
    const sourceHeads = headOrder(delta);
    const order = range(rows * heads).map((i) => i - i % heads + sourceHeads[i % heads]);
    const byHead = { data, shape: [rows * heads, width / heads] };
    return { data: gatherRows(byHead, order).data, shape };
  };
}
