/** Finds the GGUF metadata and tensors from which llama.cpp computes the same RoPE frequencies as eval did. */
import { z } from "zod";
import { type Metadata, typed } from "../../../formats/gguf_metadata.ts";
import { isRecord } from "../../../formats/json.ts";
import type { Checkpoint } from "../../../models/checkpoint/checkpoint.ts";
import type { Decoder, Rope } from "../../../models/decoder.ts";
import type { GgufArchitecture } from "../../../models/families/gguf.ts";
import { textConfig } from "../../../models/families/nested.ts";
import { readRope, truncatedYarnNote } from "../../../models/rope.ts";
import { FLOAT_TYPES, type GgufTensor } from "./file.ts";

/** RoPE as llama.cpp takes it. The keys lack the architecture's name. */
export interface GgufRope {
  readonly metadata: Metadata;
  readonly tensors: GgufTensor[];
  /** Notes on where llama.cpp's frequencies differ from the model's all the same. */
  readonly notes?: string[];
}

type DescribedModel = Pick<Checkpoint, "config" | "decoder">;

/** llama.cpp divides each frequency by its factor, so this one stands for a pair of channels that is not rotated. */
const UNROTATED_FACTOR = 1e30;
/** transformers' `rope_theta` where a config gives none. */
const DEFAULT_THETA = 10_000;

const SECTIONS = z.array(z.int().nonnegative()).length(3);

/** What a config says of RoPE. It only suggests a description, which is then checked against eval's frequencies. */
interface RopeSettings {
  readonly theta: number;
  /** The base of the layers with a sliding window, if they have a RoPE of their own. */
  readonly localTheta?: number;
  readonly factor: number;
  readonly originalContext: number;
  /** YaRN's setting of this name, as far as the architecture accepts it. */
  readonly truncate: boolean;
  /** The pairs of channels for each axis of M-RoPE. They matter only for images, whose axes differ in position. */
  readonly sections?: readonly number[];
}

/** One of llama.cpp's kinds of scaling, and the factor on cos and sin that it applies by itself. */
interface Scaling {
  readonly type: string;
  readonly amplitude?: number;
  readonly factor?: number;
  readonly originalContext?: number;
}

/** Describes the model's RoPE for llama.cpp. Gives undefined if the architecture cannot have those frequencies. */
export function ggufRope(architecture: GgufArchitecture, checkpoint: DescribedModel): GgufRope | undefined {
  const { rope, localRope, context } = checkpoint.decoder;
  if (!rope) return { metadata: {}, tensors: [] };
  const settings = readSettings(architecture, checkpoint);
  // llama.cpp never scales the local layers' frequencies. In most architectures they get the others' amplitude.
  const sharesAmplitude = localRope && !architecture.hasUnscaledLocalRope;
  if (localRope) {
    const theta = settings.localTheta ?? settings.theta;
    const unscaled = readRope({ rope_theta: theta }, 2 * localRope.frequencies.length, context);
    if (differ(unscaled, localRope) || localRope.amplitude !== 1) return undefined;
    if (sharesAmplitude && rope.amplitude !== 1) return undefined;
  }
  const ropeWith = (scaling: object): Rope =>
    readRope({ rope_theta: settings.theta, rope_scaling: scaling }, 2 * rope.frequencies.length, context);
  const describe = (scaling: Scaling, ...tensors: GgufTensor[]): GgufRope => (
    { metadata: ropeMetadata(rope, settings, scaling), tensors }
  );

  // A scaling that llama.cpp knows by name needs no tensor.
  const alwaysHasFactors = architecture.ropeFactors === "always";
  if (!rope.long && !alwaysHasFactors) {
    const { factor, originalContext, truncate } = settings;
    const scalings = architecture.ropeScalings ?? (sharesAmplitude ? ["linear"] : ["linear", "yarn"]);
    for (const type of ["default", ...scalings]) {
      const candidate = ropeWith({ type, factor, truncate, original_max_position_embeddings: originalContext });
      if (differ(candidate, rope)) continue;
      if (type === "default") return describe({ type: "none" });
      const described = describe({ type, amplitude: candidate.amplitude, factor, originalContext });
      return type === "yarn" ? withYarnDetails(described, architecture, checkpoint.decoder, settings) : described;
    }
  }

  // Any other scaling is written as a factor for each frequency.
  if (!architecture.ropeFactors || (alwaysHasFactors && rope.long)) return undefined;
  const unscaled = ropeWith({}).frequencies;
  if (!rope.long && (alwaysHasFactors || architecture.name === "llama")) {
    return describe({ type: "none" }, factorTensor("rope_freqs", unscaled, rope.frequencies));
  }
  return describe(
    { type: "longrope", originalContext: rope.long?.after },
    factorTensor("rope_factors_short", unscaled, rope.frequencies),
    factorTensor("rope_factors_long", unscaled, (rope.long ?? rope).frequencies),
  );
}

function withYarnDetails(
  rope: GgufRope,
  { yarnMetadata }: GgufArchitecture,
  decoder: Decoder,
  { factor, truncate }: RopeSettings,
): GgufRope {
  const metadata = { ...rope.metadata, ...yarnMetadata?.(decoder, factor) };
  if (truncate) return { ...rope, metadata };
  // llama.cpp's converter writes this key too, although llama.cpp does not read it yet.
  const withKey = { ...metadata, "rope.scaling.yarn_truncate": typed.flag(false) };
  return { ...rope, metadata: withKey, notes: [truncatedYarnNote("llama.cpp")] };
}

function differ(a: Rope, b: Rope): boolean {
  return a.frequencies.some((frequency, pair) => Math.abs(frequency / b.frequencies[pair] - 1) > 1e-6);
}

function readSettings(architecture: GgufArchitecture, checkpoint: DescribedModel): RopeSettings {
  const config = textConfig(checkpoint.config);
  const parameters = isRecord(config.rope_parameters) ? config.rope_parameters : {};
  const sections = [config, parameters, parameters.full_attention, config.rope_scaling].filter(isRecord);
  const global = Object.assign({}, ...sections);
  const local = isRecord(parameters.sliding_attention) ? parameters.sliding_attention : {};
  const localTheta = Number(local.rope_theta ?? config.rope_local_base_freq ?? DEFAULT_THETA);
  return {
    theta: Number(global.rope_theta ?? architecture.theta ?? DEFAULT_THETA),
    localTheta: checkpoint.decoder.localRope && !architecture.hasUnscaledLocalRope ? localTheta : undefined,
    factor: Number(global.factor ?? 1),
    originalContext: Number(global.original_max_position_embeddings ?? checkpoint.decoder.context),
    truncate: !architecture.acceptsUntruncatedYarn || global.truncate !== false,
    sections: SECTIONS.safeParse(global.mrope_section).data,
  };
}

function ropeMetadata(rope: Rope, { theta, localTheta, sections }: RopeSettings, scaling: Scaling): Metadata {
  const { type, amplitude = 1, factor, originalContext } = scaling;
  return {
    "rope.dimension_count": typed.count(2 * rope.frequencies.length),
    "rope.freq_base": typed.float(theta),
    "rope.freq_base_swa": localTheta === undefined ? undefined : typed.float(localTheta),
    "rope.scaling.type": typed.text(type),
    "rope.scaling.factor": factor === undefined ? undefined : typed.float(factor),
    ...(originalContext && { "rope.scaling.original_context_length": typed.count(originalContext) }),
    "rope.scaling.attn_factor": typed.float(rope.amplitude / amplitude),
    // llama.cpp has a fourth axis.
    ...(sections && { "rope.dimension_sections": typed.list("INT32", [...sections, 0]) }),
  };
}

/** The tensor of factors by which llama.cpp divides the `unscaled` frequencies to get the `scaled` ones. */
function factorTensor(name: string, unscaled: readonly number[], scaled: readonly number[]): GgufTensor {
  const factors = Float32Array.from(
    unscaled,
    (frequency, pair) => Math.min(frequency / scaled[pair], UNROTATED_FACTOR),
  );
  return { name: `${name}.weight`, shape: [factors.length], type: FLOAT_TYPES.f32, pieces: () => [factors] };
}
