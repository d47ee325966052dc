/** The YAML at the top of a model card, from which the hub files a model under its source, licence and task. */
import { stringify } from "yaml";
import type { ExportedModel } from "./manifest.ts";
import type { SourceCard } from "./source_card.ts";
import type { ExportFormat } from "./writers.ts";

/** What a card is about, apart from the models in its folder. */
export interface CardSubject {
  readonly source: SourceCard;
  /** The hub id that the folder will be uploaded under. */
  readonly repo?: string;
  /** Whether the source has encoders for images or sound. */
  readonly hasTowers: boolean;
  /** How the source was stored, if it was itself quantized. */
  readonly sourceQuantization?: string;
}

/** The hub's name for the library that loads each format. */
const LIBRARIES: Readonly<Record<string, string>> = {
  hf: "transformers",
  "compressed-tensors": "transformers",
  gguf: "gguf",
  mlx: "mlx",
  onnx: "transformers.js",
};

const FORMATS_WITH_TOWERS: readonly ExportFormat[] = ["hf", "compressed-tensors"];
const UNQUANTIZED_FORMATS: readonly ExportFormat[] = ["hf", "rotations"];
const MULTIMODAL_TASK = /image|video|audio|speech|visual|any/;

/** Whether any of the models has quantized weights. */
export function hasQuantized(models: readonly ExportedModel[]): boolean {
  return models.some(({ format }) => !UNQUANTIZED_FORMATS.includes(format));
}

/** Gives the front matter, with the lines that enclose it. */
export function frontMatter(subject: CardSubject, models: readonly ExportedModel[]): string {
  const { source, repo } = subject;
  const { license, languages } = source;
  const formats = [...new Set(models.map(({ format }) => format))];
  const base = source.hub ?? source.adapterBase?.hub;
  const hasLicenseFile = models.some(({ folder, files }) => folder === "" && files.includes("LICENSE"));
  const fields = {
    base_model: base?.id,
    base_model_revision: base?.commit,
    base_model_relation: base && relationTo(source, models),
    license: license?.ids.length === 1 ? license.ids[0] : license?.ids,
    license_name: license?.name,
    license_link: license?.link ?? (license?.name && hasLicenseFile ? "LICENSE" : undefined),
    language: languages.length > 0 ? languages : undefined,
    pipeline_tag: taskOf(subject, formats),
    library_name: formats.map((format) => LIBRARIES[format]).find((library) => library !== undefined),
    quantized_by: repo?.split("/")[0],
    tags: ["thinquant", ...formats],
  };
  // Python reads YAML 1.1, in which Norwegian's code "no" needs quotes. A text on one line cannot end the front matter.
  const yaml = stringify(fields, { version: "1.1", lineWidth: 0, blockQuote: false, doubleQuotedAsJSON: true });
  return `---\n${yaml}---`;
}

/** An adapter that is not on the hub makes the export a fine-tune of the base, which is the nearest model that is. */
function relationTo(source: SourceCard, models: readonly ExportedModel[]): string | undefined {
  if (!source.hub) return "finetune";
  return hasQuantized(models) ? "quantized" : undefined;
}

/** The task is the source's, unless that needs towers which the folder does not hold. */
function taskOf({ source, hasTowers }: CardSubject, formats: readonly ExportFormat[]): string | undefined {
  if (formats.every((format) => format === "rotations")) return undefined;
  const holdsTowers = hasTowers && formats.some((format) => FORMATS_WITH_TOWERS.includes(format));
  if (holdsTowers) return source.pipelineTag ?? "image-text-to-text";
  return source.pipelineTag && !MULTIMODAL_TASK.test(source.pipelineTag) ? source.pipelineTag : "text-generation";
}
