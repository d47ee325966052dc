/** Where the rotations go in a model that cannot take them all into its weights. */
import type { Options } from "../../workflow/options/schema.ts";
import { canRotateStream, type Decoder, sitesByBlock } from "../decoder.ts";
import { madeBy } from "../sites.ts";

/** Where R1 acts under `--online`: in the `weights`, on each branch's `inputs` at inference, or `nowhere`. */
export function r1Place(decoder: Decoder, online: Options["online"]): "weights" | "inputs" | "nowhere" {
  return canRotateStream(decoder) ? "weights" : online === "r3,r4" ? "inputs" : "nowhere";
}

/** A sentence for each transform of a run that does not fold, with what stands in for it. */
export function unfoldedTransforms(decoder: Decoder, { online, balance }: Options, rotated: boolean): string[] {
  const sites = sitesByBlock(decoder).flat();
  const stuck = madeBy("attention", sites).filter(({ folds }) => !folds);
  const cause = stuck.some(({ producer }) => producer.gated) ? "a gate before o" : "values that serve twice";
  const mixed = [online.includes("r3") && "their values", online.includes("r4") && "o's input"].filter(Boolean);
  const place = r1Place(decoder, online);
  return [
    rotated && place !== "weights" && "R1 does not fold past a norm after each branch, so " +
      (place === "inputs" ? "it turns each branch's input at inference." : `--online ${online} leaves it out.`),
    rotated && stuck.length > 0 &&
    `R2 does not fold past ${cause}, in ${stuck.length} of ${decoder.layers} blocks, so ` +
      (mixed.length > 0 ? `Hadamard transforms mix ${mixed.join(" and ")} at inference.` : "they have none."),
    rotated && madeBy("delta", sites).length > 0 && "No R2 folds into a delta net, so " +
      (online.includes("r4") ? "R4 mixes its output at inference." : "its output is not mixed."),
    balance !== "off" && sites.some(({ experts }) => experts) &&
    "The inputs of the experts' down layers are not balanced.",
  ].filter((note) => typeof note === "string");
}
