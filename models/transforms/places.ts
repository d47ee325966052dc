/** Where the rotations go in a model that cannot take them all into its weights. */
import { canRotateStream, type Decoder, sitesByBlock } from "../decoder.ts";
import { isRecurrent, mixerKind } from "../mixers/registry.ts";
import { mixersIn, sitesProducedBy } from "../sites.ts";

/** Which Hadamard transforms run at inference: R3 on queries and keys, and R4 on the input of the down layers. */
export interface OnlineHadamards {
  readonly r3: boolean;
  readonly r4: boolean;
  /** Present under `--online blocks`, as the number of channels that each Hadamard matrix mixes. */
  readonly blockSize?: number;
}

/**
 * Where R1 acts. It is folded into the `weights` if the model allows that. Otherwise it runs on each branch's `inputs`
 * at inference if R3 runs there too, and else `nowhere`.
 */
export function r1Place(decoder: Decoder, online: OnlineHadamards): "weights" | "inputs" | "nowhere" {
  if (canRotateStream(decoder)) return "weights";
  return online.r3 ? "inputs" : "nowhere";
}

function onlineName({ r4, blockSize }: OnlineHadamards): string {
  if (blockSize) return "blocks";
  return r4 ? "r4" : "none";
}

/** A sentence for each transform of a run that does not fold into this model, which says what stands in for it. */
export function unfoldedTransforms(
  decoder: Decoder,
  online: OnlineHadamards,
  { rotated, balanced }: { rotated: boolean; balanced: boolean },
): string[] {
  const notes = rotated ? unfoldedRotations(decoder, online) : [];
  if (balanced && sitesByBlock(decoder).flat().some(({ experts }) => experts)) {
    notes.push("The inputs of the experts' down layers are not balanced.");
  }
  return notes;
}

function unfoldedRotations(decoder: Decoder, online: OnlineHadamards): string[] {
  const sites = sitesByBlock(decoder).flat();
  const notes: string[] = [];

  const place = r1Place(decoder, online);
  if (place !== "weights") {
    const outcome = place === "inputs"
      ? "it rotates each branch's input at inference"
      : `--online ${onlineName(online)} leaves it out`;
    notes.push(`R1 does not fold past a norm after each branch, so ${outcome}.`);
  }

  const withoutR2 = sitesProducedBy("attention", sites).filter(({ folds }) => !folds);
  if (withoutR2.length > 0) {
    const cause = withoutR2.some(({ producer }) => producer.gated) ? "a gate before o" : "values that serve twice";
    const transformed: string[] = [];
    if (online.r3) transformed.push("their values");
    if (online.r4 || online.blockSize) transformed.push("o's input");
    const outcome = transformed.length > 0
      ? `Hadamard transforms mix ${transformed.join(" and ")} at inference`
      : "they have none";
    notes.push(`R2 does not fold past ${cause}, in ${withoutR2.length} of ${decoder.layers} blocks, so ${outcome}.`);
  }

  for (const kind of new Set(mixersIn(sites).filter(isRecurrent).map(({ kind }) => kind))) {
    notes.push(`No R2 folds into ${mixerKind(kind).noun}, so ${mixingOfOutput(online)}.`);
  }
  return notes;
}

/** What stands in for R2 at the output of a recurrent mixer. */
function mixingOfOutput({ r4, blockSize }: OnlineHadamards): string {
  if (blockSize) return "Hadamard transforms in blocks mix its output at inference";
  return r4 ? "R4 mixes its output at inference" : "its output is not mixed";
}
