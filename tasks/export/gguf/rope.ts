import { isRecord } from "../../../formats/json.ts";
import type { Checkpoint } from "../../../models/checkpoint/checkpoint.ts";
import type { Rope } from "../../../models/decoder.ts";
import { textConfig } from "../../../models/families/nested.ts";
import { readRope } from "../../../models/rope.ts";
import type { Architecture } from "./architecture.ts";
import { type GgufTensor, type Metadata, typed } from "./file.ts";

/** RoPE as llama.cpp takes it. The keys lack the architecture's name. */
export interface GgufRope {
  readonly metadata: Metadata;
  readonly tensors: GgufTensor[];
}

/** The factor of a pair that does not turn. */
const STILL = 1e30;

function differ(a: Rope, b: Rope): boolean {
  return a.frequencies.some((frequency, pair) => Math.abs(frequency / b.frequencies[pair] - 1) > 1e-6);
}

/** The terms in which the architecture has the model's very frequencies; undefined if there are none. */
export function ggufRope(architecture: Architecture, { config: whole, decoder }: Checkpoint): GgufRope | undefined {
  const [{ rope, localRope, context }, config] = [decoder, textConfig(whole)];
  if (!rope) return { metadata: {}, tensors: [] };
  // These only suggest a spelling. Each is checked against the frequencies that eval used.
  const byType = isRecord(config.rope_parameters) ? config.rope_parameters : {};
  const given = Object.assign({}, ...[config, byType, byType.full_attention, config.rope_scaling].filter(isRecord));
  const [theta, channels] = [Number(given.rope_theta ?? architecture.theta ?? 10_000), 2 * rope.frequencies.length];
  const local = isRecord(byType.sliding_attention) ? byType.sliding_attention : {};
  const localTheta = Number(local.rope_theta ?? config.rope_local_base_freq ?? 10_000);
  // llama.cpp does not scale the local layers' frequencies, and has one amplitude for all layers.
  const unscaled = localRope && readRope({ rope_theta: localTheta }, 2 * localRope.frequencies.length, context);
  if (localRope && (differ(unscaled!, localRope) || rope.amplitude !== 1 || localRope.amplitude !== 1)) {
    return undefined;
  }
  const spelled = (scaling: object): Rope => readRope({ rope_theta: theta, rope_scaling: scaling }, channels, context);
  const metadata = (amplitude: number, type: string, factor?: number, trained?: number): Metadata => ({
    "rope.dimension_count": typed.count(channels),
    "rope.freq_base": typed.float(theta),
    "rope.freq_base_swa": localRope && typed.float(localTheta),
    "rope.scaling.type": typed.text(type),
    "rope.scaling.factor": factor === undefined ? undefined : typed.float(factor),
    "rope.scaling.original_context_length": trained === undefined ? undefined : typed.count(trained),
    "rope.scaling.attn_factor": typed.float(rope.amplitude / amplitude),
  });

  const factor = Number(given.factor ?? 1);
  const trained = Number(given.original_max_position_embeddings ?? context);
  const always = architecture.ropeFactors === "always";
  for (const type of rope.long || always ? [] : ["default", "linear", ...localRope ? [] : ["yarn"]]) {
    const candidate = spelled({ type, factor, original_max_position_embeddings: trained });
    if (differ(candidate, rope)) continue;
    const found = type === "default" ? metadata(1, "none") : metadata(candidate.amplitude, type, factor, trained);
    return { metadata: found, tensors: [] };
  }
  if (!architecture.ropeFactors) return undefined;
  const plain = spelled({}).frequencies;
  const factors = (name: string, frequencies: readonly number[]): GgufTensor => ({
    name: `${name}.weight`,
    shape: [plain.length],
    type: "F32",
    pieces: () => [Float32Array.from(plain, (frequency, pair) => Math.min(frequency / frequencies[pair], STILL))],
  });
  if (always && rope.long) return undefined;
  if (always || (!rope.long && architecture.name === "llama")) {
    return { metadata: metadata(1, "none"), tensors: [factors("rope_freqs", rope.frequencies)] };
  }
  return {
    metadata: metadata(1, "longrope", undefined, rope.long?.after),
    tensors: [
      factors("rope_factors_short", rope.frequencies),
      factors("rope_factors_long", (rope.long ?? rope).frequencies),
    ],
  };
}
