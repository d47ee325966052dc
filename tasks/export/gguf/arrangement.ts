/** Where llama.cpp keeps a tensor's numbers in another order or form than transformers. */
import { gatherRows, type NdArray, range } from "../../../base/array.ts";
import { type Decoder, sitesOf } from "../../../models/decoder.ts";
import { headOrder, runsIn } from "../../../models/grids/head_order.ts";
import { type DeltaNet, madeBy } from "../../../models/sites.ts";
import { type Architecture, queryFactor } from "./architecture.ts";

/** Moves the numbers of a whole tensor, or its codes, scales or blocks, which have a row for each of its rows. */
export type Reorder = <Data extends Float32Array | Int8Array | Uint8Array>(rows: NdArray<Data>) => NdArray<Data>;

/** How a `Model`'s tensor changes on its way into the file. */
export interface Arrangement {
  readonly reorder?: Reorder;
  /** Of a tensor that is not quantized. */
  readonly value?: (ours: number) => number;
}

/** That of one tensor. */
export function arrangementOf(architecture: Architecture, decoder: Decoder, tensor: string): Arrangement {
  const [, layer, name] = /^blocks\.(\d+)\.(.+?)(?:\.weight|\.bias)?$/.exec(tensor) ?? [];
  if (!layer) return {};
  if (architecture.interleaved && /^[qk]$/.test(name)) {
    return { reorder: (rows) => gatherRows(rows, interleaving(rows.shape[0], decoder.headSize)) };
  }
  if (name === "qNorm.gain") return { value: (gain) => gain * queryFactor(architecture, decoder) };
  const site = madeBy("delta", sitesOf(decoder, Number(layer))).at(0);
  if (!site) return {};
  const { producer: delta, linears: [output] } = site;
  const [taps, logRate, stepBias] = ["taps", "logRate", "stepBias"].map((own) => `${delta.name}.${own}`);
  if (name === output.name) return { reorder: tiledColumns(delta) };
  if ([delta.joined, taps, delta.gate].includes(name)) return { reorder: tiledRows(delta, delta.headSize) };
  if (name === logRate) return { reorder: tiledRows(delta, 1), value: (log) => -Math.exp(log) };
  return [delta.strength, delta.step, stepBias].includes(name) ? { reorder: tiledRows(delta, 1) } : {};
}

/** For each row of q or k, ours that goes there: in a head, row 2i + p is row p · size / 2 + i. */
function interleaving(rows: number, size: number): number[] {
  return range(rows).map((row) => row - row % size + row % 2 * size / 2 + Math.floor(row % size / 2));
}

/** For a tensor whose last rows are `size` for each value head. */
function tiledRows(delta: DeltaNet, size: number): Reorder {
  return (rows) => {
    const first = rows.shape[0] - delta.heads * size;
    const moved = runsIn(headOrder(delta), delta.heads * size).map((row) => first + row);
    return gatherRows(rows, [...range(first), ...moved]);
  };
}

function tiledColumns(delta: DeltaNet): Reorder {
  return ({ data, shape }) => {
    const [{ heads }, [rows, width]] = [delta, shape];
    const own = headOrder(delta);
    const order = range(rows * heads).map((i) => i - i % heads + own[i % heads]);
    return { data: gatherRows({ data, shape: [rows * heads, width / heads] }, order).data, shape };
  };
}
