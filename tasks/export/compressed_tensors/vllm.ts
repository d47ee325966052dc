/** What vLLM 0.35 makes of a checkpoint, on an NVIDIA GPU. */
import type { Config } from "../../../models/config.ts";
import type { Decoder, FloatType } from "../../../models/decoder.ts";
import { withTextKeys } from "../../../models/families/nested.ts";
import { hasGlobalScale } from "../../../models/grids/served/compressed_tensors.ts";
import { versionThat } from "./checked.ts";
import type { Consumer, MissingFeature } from "./consumer.ts";
import { type IntegerWeights, isPlainInt8, kindOf, type Needs } from "./needs.ts";

export const VLLM: Consumer = { name: "vLLM", missingFeatures, notes, testing };

/** The sizes of a group of integer weights that Humming takes. That library of kernels is installed with vLLM. */
const GROUPS = [16, 32, 64, 128, 256, null];

/** Experts go to Marlin, which takes fewer. */
const EXPERT_GROUPS = [32, 64, 128, null];

/** The families whose head vLLM takes from the embeddings, whatever the config says. */
const ALWAYS_TIED = ["lfm2", "lfm2_moe"];

function missingFeatures(needs: Needs): MissingFeature[] {
  return [...missingKernels(needs), ...missingInLoader(needs)];
}

/** What the code that loads one family lacks. */
function missingInLoader({ family, isTied, weights, experts }: Needs): MissingFeature[] {
  if (!isTied && ALWAYS_TIED.includes(family)) {
    return [{ name: "a head apart from the embeddings in this family", fix: { rotation: "none" } }];
  }
  const hasInputScales = weights.type === "float" && hasGlobalScale(weights.storage) && experts?.quantizesInputs;
  if (family === "granitemoehybrid" && hasInputScales) {
    return [{ name: "the scales of those experts' inputs", fix: { bits: "w4" } }];
  }
  return [];
}

function missingKernels(needs: Needs): MissingFeature[] {
  const { weights, activations, experts } = needs;
  if (weights.type === "float") {
    const isRejected = experts && !activations && weights.storage.expertsNeedActivations;
    return isRejected ? [{ name: `experts with ${weights.name} weights alone`, fix: { bits: undefined } }] : [];
  }
  const missing = missingForWeights(weights, needs);
  // Symmetric activations come only from the integer presets, which allow no options that vLLM lacks a kernel for.
  if (activations && !activations.symmetric) {
    missing.push({ name: "asymmetric activations", fix: { bits: `w${weights.bits}` } });
  }
  return missing;
}

function missingForWeights({ bits, zeroPoints, groups }: IntegerWeights, { experts }: Needs): MissingFeature[] {
  const name = `${bits}-bit ${experts ? "experts" : "weights"}`;
  if (experts && bits !== 4 && bits !== 8) return [{ name }];
  if (experts && bits === 8 && zeroPoints) {
    return [{ name: `${name} with zero points`, fix: { asymmetricWeights: false } }];
  }
  const unserved = groups.filter((size) => !(experts ? EXPERT_GROUPS : GROUPS).includes(size));
  return unserved.length > 0 ? [{ name: `${name} in groups of ${unserved.join(" or ")}` }] : [];
}

/** Whether only Humming quantizes the checkpoint's activations. vLLM prefers other kernels unless it is told. */
function needsHumming(needs: Needs): boolean {
  return needs.weights.type === "int" && needs.activations !== undefined && !isPlainInt8(needs);
}

/** The command that serves a checkpoint as it was scored. Any `dtype` overrules the type that vLLM would choose. */
export function serveCommand(needs: Needs, dtype?: FloatType): string {
  const words = ["vllm serve FOLDER"];
  if (needsHumming(needs)) words.push("--linear-backend humming");
  // Humming would otherwise prefer 16-bit activations to 8-bit ones, for weights in groups.
  if (needsHumming(needs) && needs.activations!.bits === 8) words.unshift("VLLM_STRICT_QUANT_SCHEME=1");
  if (dtype === "f16") words.push("--dtype float16");
  return words.join(" ");
}

/** Adds what vLLM needs in a config to compute as transformers does. It looks for the scaling of queries elsewhere. */
export function configForVllm(config: Config, { queryScaling }: Decoder): Config {
  if (!queryScaling) return config;
  const { beta, step } = queryScaling;
  return withTextKeys(config, { llama_4_scaling: { beta, original_max_position_embeddings: step } });
}

function notes(needs: Needs): string[] {
  const { weights, activations, experts, hadamards } = needs;
  const notes: string[] = [];
  if (hadamards) notes.push("vLLM runs the Hadamard transforms only without tensor parallelism.");
  if (needsHumming(needs)) {
    notes.push("Without --linear-backend humming, vLLM may pick a kernel that quantizes no activations.");
  }
  if (experts && activations && !experts.quantizesInputs) {
    notes.push("The inputs of the routed experts are not quantized, since vLLM has no such kernel for them.");
  }
  if (weights.type === "float") {
    if (activations) notes.push("On a GPU without this float type, vLLM leaves the activations unquantized.");
    else if (weights.storage.weightOnlyNote) notes.push(weights.storage.weightOnlyNote);
  }
  return notes;
}

function testing(needs: Needs, modelType: string): string {
  return `${evidenceFor(kindOf(needs), modelType)} ${gpusFor(needs)}`;
}

function evidenceFor(kind: string, modelType: string): string {
  const ran = versionThat("vllmRan", kind, modelType);
  if (ran) return `vLLM ${ran} has run files of this kind (${kind}) and family on a CPU, but not on a GPU.`;
  const notRun = `vLLM has not run a file of this kind (${kind}) and family.`;
  const loaded = versionThat("vllmLoaded", kind, modelType);
  return loaded
    ? `${notRun} The code of vLLM ${loaded} has chosen kernels for one and loaded its tensors, without a GPU.`
    : `${notRun} It was only checked against the source of vLLM 0.35.`;
}

function gpusFor(needs: Needs): string {
  const { weights, activations } = needs;
  const needsAtLeast = (capability: string): string =>
    `Its kernels need an NVIDIA GPU of compute capability ${capability} or higher.`;
  if (weights.type === "float") {
    const { weightsOnly, withActivations } = weights.storage.capabilities;
    if (!activations) return needsAtLeast(weightsOnly);
    return `${needsAtLeast(withActivations)} From ${weightsOnly} up to that, it leaves the activations unquantized.`;
  }
  if (isPlainInt8(needs)) {
    return "Its usual kernel needs an NVIDIA GPU of compute capability 7.5 to 9.0 (Turing to Hopper). " +
      "On a later one, add --linear-backend triton.";
  }
  if (activations?.bits === 4) {
    return "Its 4-bit kernel needs an NVIDIA GPU of compute capability 8.0 to 8.9 (Ampere or Ada). " +
      "On a later one, it gives the activations 8 or 16 bits.";
  }
  return needsAtLeast("7.5 (Turing)");
}
