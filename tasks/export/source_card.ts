/** What is known of the model that an export was made from. The model card and the GGUF metadata both state it. */
import { basename, resolve } from "node:path";
import { parse } from "yaml";
import { messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import type { Repository } from "../../formats/hub/repository.ts";
import { type HubModel, hubModelOf } from "../../formats/hub/snapshot.ts";
import { isRecord, readSmallTextFile } from "../../formats/json.ts";
import { readSentenceModules } from "../../formats/sentence_transformers.ts";
import type { ModelFiles } from "../../models/checkpoint/model_files.ts";

/** The facts about the source. None of them holds a local path. */
export interface SourceCard {
  /** The last part of the hub id, or the name of the folder. It may hold any character. */
  readonly name: string;
  /** Where the source is on the hub. It is absent for a local folder, unless that lies in the Hugging Face cache. */
  readonly hub?: HubModel;
  /** Present if the source is an adapter that is merged into another model. */
  readonly adapterBase?: Pick<SourceCard, "name" | "hub">;
  readonly license?: License;
  /** The codes of its languages, such as `en`. */
  readonly languages: readonly string[];
  /** The task that the source's card names, such as `image-text-to-text`, or that its modules imply. */
  readonly pipelineTag?: string;
}

/** A licence, as a model card states it. */
export interface License {
  /** The hub's identifiers, such as `apache-2.0` or `other`. Nearly every model has just one. */
  readonly ids: readonly string[];
  /** The name of a licence that the hub has no identifier for. */
  readonly name?: string;
  /** The URL of its text. */
  readonly link?: string;
}

/** The hub's public address. A card links there even if the files came from a mirror. */
const HUB_URL = "https://huggingface.co";
const FRONT_MATTER = /^\s*---[ \t]*\r?\n(?<yaml>.*?)\r?\n---[ \t]*(?:\r?\n|$)/s;
/** Cards that embed their images reach a few megabytes. */
const MAX_CARD_BYTES = 64 * 2 ** 20;

/** Gives the URL of a model's page on the hub. */
export function hubUrl(id: string): string {
  return `${HUB_URL}/${id}`;
}

/** Reads the facts about a model. What an adapter's card leaves out is taken from the card of its base. */
export async function readSourceCard(files: ModelFiles, reporter: Reporter): Promise<SourceCard> {
  const own = await readRepository(files, files.adapter ? "adapter_config.json" : "config.json", reporter);
  if (!files.base) return own;
  const base = await readRepository(files.base, "config.json", reporter);
  return {
    name: own.name,
    hub: own.hub,
    adapterBase: { name: base.name, hub: base.hub },
    license: own.license ?? base.license,
    languages: own.languages.length > 0 ? own.languages : base.languages,
    pipelineTag: own.pipelineTag ?? base.pipelineTag,
  };
}

/** `ownFile` is a file that this repository is known to have. Only a README beside it counts as the model's card. */
async function readRepository(repository: Repository, ownFile: string, reporter: Reporter): Promise<SourceCard> {
  const ownPath = (await repository.find(ownFile))!;
  const [, revision] = repository.name.split("@");
  const hub = hubModelOf(ownPath, revision);
  const cardPath = await repository.find("README.md");
  const isOwnCard = cardPath === resolve(ownPath, "../README.md");
  const fields = isOwnCard ? await readFrontMatter(cardPath, reporter) : {};
  return {
    name: basename(hub?.id ?? resolve(repository.name)),
    hub,
    license: licenseOf(fields, hub),
    languages: textsOf(fields.language),
    pipelineTag: textsOf(fields.pipeline_tag).at(0) ?? await taskOfModules(repository),
  };
}

/** A model that sentence-transformers has saved embeds texts or ranks them. */
async function taskOfModules(repository: Repository): Promise<string | undefined> {
  const kinds = (await readSentenceModules(repository)).map(({ kind }) => kind);
  if (kinds.includes("Pooling")) return "feature-extraction";
  return kinds.includes("LogitScore") ? "text-ranking" : undefined;
}

/** Gives the fields of a card's YAML. A card that cannot be read has none, since the weights do not depend on it. */
async function readFrontMatter(path: string, reporter: Reporter): Promise<Record<string, unknown>> {
  try {
    const text = await readSmallTextFile(path, "a model card", MAX_CARD_BYTES);
    const fields = parse(FRONT_MATTER.exec(text)?.groups?.yaml ?? "", { logLevel: "error", uniqueKeys: false });
    return isRecord(fields) ? fields : {};
  } catch (error) {
    const [cause] = messageOf(error).split("\n");
    reporter.warn(`The export states no licence or language, because the YAML of ${path} cannot be read: ${cause}`);
    return {};
  }
}

function licenseOf(fields: Record<string, unknown>, hub?: HubModel): License | undefined {
  const ids = textsOf(fields.license);
  if (ids.length === 0) return undefined;
  const link = textsOf(fields.license_link).at(0);
  return { ids, name: textsOf(fields.license_name).at(0), link: link && licenseUrl(link, hub) };
}

/** A card may link to a file of its own repository, such as LICENSE. Only a repository on the hub gives that a URL. */
function licenseUrl(link: string, hub?: HubModel): string | undefined {
  const folder = hub && `${hubUrl(hub.id)}/blob/${hub.commit ?? "main"}/`;
  const url = URL.parse(link, folder);
  return url && /^https?:$/.test(url.protocol) ? url.href : undefined;
}

/** Gives the texts of a field that may hold one text or a list of them. */
function textsOf(field: unknown): string[] {
  return [field].flat().filter((item): item is string => typeof item === "string" && item !== "");
}
