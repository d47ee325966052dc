/** The `general.*` keys that say what a file is, where it comes from and who publishes it. None holds a local path. */
import { sizeOf, sumOf } from "../../../base/array.ts";
import { withPrefix } from "../../../base/records.ts";
import { type Metadata, type Typed, typed } from "../../../formats/gguf_metadata.ts";
import type { HubModel } from "../../../formats/hub/snapshot.ts";
import type { PlannedRun } from "../format.ts";
import { hubUrl } from "../source_card.ts";
import type { GgufTensor } from "./file.ts";
import { nameParts, roundedCount } from "./model_name.ts";

/** ggml's `GGML_QNT_VERSION`, the version of the layouts of its blocks. */
const QUANTIZATION_VERSION = 2;

/** What the keys say of the file itself. */
interface FileFacts {
  readonly architecture: string;
  readonly name: string;
  readonly fileType: number;
  readonly tensors: readonly GgufTensor[];
}

/** Gives the keys that llama.cpp's converter takes from a model's name and card, and those of the publisher. */
export function generalMetadata({ source, repo }: PlannedRun, file: FileFacts): Metadata {
  const { license, languages, pipelineTag } = source;
  const parts = nameParts(source.name, sumOf(file.tensors, ({ shape }) => sizeOf(shape)));
  const base = source.hub ?? source.adapterBase?.hub;
  return withPrefix("general.", {
    architecture: typed.text(file.architecture),
    type: typed.text("model"),
    name: typed.text(file.name),
    basename: textIfAny(parts.basename),
    size_label: typed.text(parts.sizeLabel ?? sizeLabelOf(file.tensors)),
    finetune: textIfAny(parts.finetune),
    version: textIfAny(parts.version),
    file_type: typed.count(file.fileType),
    quantization_version: typed.count(QUANTIZATION_VERSION),
    quantized_by: typed.text(ownerOf(repo) ?? "thinquant"),
    repo_url: textIfAny(repo && hubUrl(repo)),
    license: textIfAny(license?.ids.join(",")),
    "license.name": textIfAny(license?.name),
    "license.link": textIfAny(license?.link),
    languages: languages.length > 0 ? typed.list("STRING", languages) : undefined,
    tags: pipelineTag ? typed.list("STRING", [pipelineTag]) : undefined,
    ...(base && baseModelMetadata(base)),
  });
}

/** A GGUF file has no key for a revision, so the revision is in the URL. */
function baseModelMetadata({ id, commit }: HubModel): Metadata {
  return {
    "base_model.count": typed.count(1),
    "base_model.0.name": typed.text(id.split("/").at(-1)!),
    "base_model.0.organization": textIfAny(ownerOf(id)),
    "base_model.0.repo_url": typed.text(hubUrl(id)),
    "base_model.0.url": textIfAny(commit && `${hubUrl(id)}/tree/${commit}`),
  };
}

/** A mixture of experts is labelled by the number of experts and the size of the model with one of them, as in 8x7B. */
function sizeLabelOf(tensors: readonly GgufTensor[]): string {
  const isStackOfExperts = ({ name }: GgufTensor): boolean => name.endsWith("_exps.weight");
  const weights = sumOf(tensors, (tensor) => sizeOf(tensor.shape.slice(isStackOfExperts(tensor) ? 1 : 0)));
  const expertCount = tensors.find(isStackOfExperts)?.shape[0];
  return expertCount ? `${expertCount}x${roundedCount(weights)}` : roundedCount(weights);
}

/** The oldest ids of the hub, such as gpt2, have no owner. */
function ownerOf(id: string | undefined): string | undefined {
  return id?.includes("/") ? id.split("/")[0] : undefined;
}

function textIfAny(text: string | undefined): Typed | undefined {
  return text ? typed.text(text) : undefined;
}
