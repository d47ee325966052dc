/** What transformers 5.21 makes of a checkpoint. It unpacks the weights, and simulates any quantizer in floats. */
import { hasGlobalScale } from "../../../models/grids/served/compressed_tensors.ts";
import { versionThat } from "./checked.ts";
import type { Consumer, MissingFeature } from "./consumer.ts";
import { isPlainInt8, kindOf, type Needs } from "./needs.ts";

export const TRANSFORMERS: Consumer = { name: "transformers with compressed-tensors", missingFeatures, notes, testing };

function missingFeatures(needs: Needs): MissingFeature[] {
  const missing = missingForExperts(needs);
  if (needs.hadamards) missing.push({ name: "Hadamard transforms", fix: { online: "none" } });
  return missing;
}

/** transformers unpacks the experts by code of its own, which reads only their codes and their groups' scales. */
function missingForExperts(needs: Needs): MissingFeature[] {
  const { weights, experts } = needs;
  if (!experts) return [];
  if (experts.wereStacked) return [{ name: "this family's quantized experts" }];
  if (isPlainInt8(needs)) return [{ name: "experts in INT8" }];
  if (weights.type === "float") return hasGlobalScale(weights.storage) ? [{ name: `experts in ${weights.name}` }] : [];
  return weights.zeroPoints ? [{ name: "experts with zero points", fix: { asymmetricWeights: false } }] : [];
}

function notes({ weights, activations, experts }: Needs): string[] {
  const notes: string[] = [];
  if (experts?.quantizesInputs) notes.push("transformers leaves the inputs of the experts unquantized.");
  if (weights.type === "int" && activations?.symmetric) {
    const largest = 2 ** (activations.bits - 1) - 1;
    notes.push(
      `The scores are of vLLM's quantizer, which scales the largest activation to ${largest}. ` +
        `transformers scales it to ${largest + 0.5}, and so rounds a little more finely.`,
    );
  }
  return notes;
}

function testing(needs: Needs, modelType: string): string {
  const kind = kindOf(needs);
  const version = versionThat("transformersRan", kind, modelType);
  const evidence = version
    ? `transformers ${version} has run files of this kind (${kind}) and family, on a CPU.`
    : `transformers has not run a file of this kind (${kind}) and family. It was only checked against the source.`;
  return `${evidence} It needs no GPU, and gains no speed from the quantization.`;
}
