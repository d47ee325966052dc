/** Where llama.cpp keeps a tensor's numbers in another order or form than transformers. */
import { range } from "../../base/array.ts";
import { type Decoder, sitesOf } from "../decoder.ts";
import { type Arrangement, queryFactor } from "./gguf.ts";
import { familyOf } from "./registry.ts";

/** Gives the arrangement in a GGUF file of the `Model`'s tensor of this name. */
export function arrangementOf(decoder: Decoder, tensor: string): Arrangement {
  const architecture = familyOf(decoder).gguf;
  const [, layer, name] = /^blocks\.(\d+)\.(?:expert\.(?:\d+\.)?)?(.+?)(?:\.weight|\.bias)?$/.exec(tensor) ?? [];
  if (!architecture || !layer) return {};
  const own = architecture.arrange?.({ name, sites: sitesOf(decoder, Number(layer)), decoder });
  if (own) return own;
  if (architecture.interleaved && /^[qk]$/.test(name)) {
    return { rowOrder: (rows) => interleaving(rows, decoder.headSize) };
  }
  if (name === "qNorm.gain") {
    const factor = queryFactor(architecture, decoder);
    return { value: (gain) => gain * factor, original: (gain) => gain / factor };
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
