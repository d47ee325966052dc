/** The README.md of an export, in the form of a model card for the Hugging Face hub. */
import { VERSION_LINE } from "../cli/version.ts";
import { type CardSubject, frontMatter, hasQuantized } from "./front_matter.ts";
import { type ExportedModel, MANIFEST } from "./manifest.ts";
import { codeBlock, escapeMarkdown, link, listOf } from "./markdown.ts";
import { repeatCommands } from "./repeat_command.ts";
import { scoreParagraphs } from "./score_tables.ts";
import { hubUrl, type SourceCard } from "./source_card.ts";
import { WRITERS } from "./writers.ts";

/** The word that stands for a model's folder in the lines that a writer gives to run it. */
const FOLDER = /(?<![\w./-])FOLDER(?=[/"'\s]|$)/g;

/** The number of digits by which the hub shows a commit. */
const SHORT_COMMIT = 7;

const TESTING_INTRODUCTION =
  "The scores above are thinquant's own. Its tests have given other programs small models, " +
  "and not these very files.";

/** Gives the card of a folder that holds these models, as Markdown. */
export function modelCard(subject: CardSubject, models: readonly ExportedModel[]): string {
  const testing = notesOn(models.map(({ name, testing = [] }) => ({ name, notes: testing })));
  const paragraphs = [
    frontMatter(subject, models),
    `# ${escapeMarkdown(titleOf(subject, models))}`,
    introduction(subject, models),
    "## Sizes and scores",
    ...scoreParagraphs(models),
    ...section("How to run it", usageParagraphs(subject, models)),
    ...section("Notes", bulletList(notesOn(models))),
    ...section("What has been tested", testing.length > 0 ? [TESTING_INTRODUCTION, ...bulletList(testing)] : []),
    "## How it was made",
    ...repeatParagraphs(subject, models),
  ];
  return `${paragraphs.join("\n\n")}\n`;
}

/** A section without paragraphs has no heading either. */
function section(heading: string, paragraphs: readonly string[]): string[] {
  return paragraphs.length > 0 ? [`## ${heading}`, ...paragraphs] : [];
}

/** Gives one paragraph with a bullet for each item, or none if there is no item. */
function bulletList(items: readonly string[]): string[] {
  return items.length > 0 ? [items.map((item) => `- ${escapeMarkdown(item)}`).join("\n")] : [];
}

/** The repository's name, or else one of the usual form, such as gpt2-GGUF. */
function titleOf({ source, repo }: CardSubject, models: readonly ExportedModel[]): string {
  if (repo) return repo.split("/")[1];
  const [{ name, format }] = models;
  const isNamedByPrecision = models.length === 1 && !WRITERS[format].fileStem;
  const suffix = isNamedByPrecision ? name.replaceAll(" ", "-") : formatsOf(models).join("-").toUpperCase();
  return `${source.name}-${suffix}`;
}

function formatsOf(models: readonly ExportedModel[]): string[] {
  return [...new Set(models.map(({ format }) => format))];
}

function introduction({ source, sourceQuantization }: CardSubject, models: readonly ExportedModel[]): string {
  const original = source.adapterBase
    ? `the adapter ${mention(source)}, merged into ${mention(source.adapterBase)}`
    : mention(source);
  const formats = listOf(formatsOf(models).map((format) => `as ${format}`));
  const consumers = [...new Set(models.flatMap(({ consumers }) => consumers))].map(escapeMarkdown);
  const sentences = [
    `thinquant ${hasQuantized(models) ? "quantized" : "made this from"} ${original}, and wrote it ${formats}.`,
  ];
  // The manifests of the first releases name no consumers.
  if (consumers.length > 0) sentences.push(`It is for ${listOf(consumers)}.`);
  sentences.push(licenseSentence(source));
  if (sourceQuantization) {
    sentences.push(
      `The original was itself quantized, to ${escapeMarkdown(sourceQuantization)}, ` +
        "so the scores show only what is lost beyond that.",
    );
  }
  return sentences.join(" ");
}

/** Names a model, with a link to the very commit if it is on the hub. */
function mention({ name, hub }: Pick<SourceCard, "name" | "hub">): string {
  if (!hub) return escapeMarkdown(name);
  const page = link(hub.id, hubUrl(hub.id));
  if (!hub.commit) return page;
  return `${page} at revision ${link(hub.commit.slice(0, SHORT_COMMIT), `${hubUrl(hub.id)}/tree/${hub.commit}`)}`;
}

function licenseSentence({ license }: SourceCard): string {
  if (!license) return "The licence of the original applies.";
  const name = license.name ?? listOf(license.ids);
  return `The licence of the original applies, which is ${
    license.link ? link(name, license.link) : escapeMarkdown(name)
  }.`;
}

/** For each format, shows how to run the model that was exported last, which is the one that a Modelfile names. */
function usageParagraphs({ repo }: CardSubject, models: readonly ExportedModel[]): string[] {
  return [...Map.groupBy(models, ({ format }) => format)].flatMap(([format, ofFormat]) => {
    const { name, folder, usage } = ofFormat.at(-1)!;
    if (!usage) return [];
    const loadsRepo = repo !== undefined && folder === "" && !WRITERS[format].fileStem;
    const localPath = folder === "" ? "." : `./${folder}`;
    const lines = usage.lines.map((line) => line.replace(FOLDER, () => loadsRepo ? repo : localPath));
    const sentences = [`This runs ${escapeMarkdown(name)}.`];
    if (!loadsRepo) sentences.push("The paths are relative to this folder.");
    if (ofFormat.length > 1) sentences.push("For another size, put its name in the place of that one.");
    if (ofFormat.length > 1 && format === "gguf") {
      sentences.push("Ollama takes the name from the Modelfile's first line.");
    }
    return [sentences.join(" "), codeBlock(usage.language, lines)];
  });
}

/** Gives each of the models' notes once. One that does not hold for all models begins with those that it holds for. */
export function notesOn(models: readonly { readonly name: string; readonly notes: readonly string[] }[]): string[] {
  const notes = [...new Set(models.flatMap(({ notes }) => notes))];
  const modelsWith = (note: string): string[] =>
    models.filter(({ notes }) => notes.includes(note)).map(({ name }) => name);
  const isCommon = (note: string): boolean => modelsWith(note).length === models.length;
  return [
    ...notes.filter(isCommon),
    ...notes.filter((note) => !isCommon(note)).map((note) => `${modelsWith(note).join(", ")}: ${note}`),
  ];
}

function repeatParagraphs(subject: CardSubject, models: readonly ExportedModel[]): string[] {
  const commands = repeatCommands(models.map(({ flags }) => flags), titleOf(subject, models));
  const subjectAndVerb = commands.length > 1 ? "these commands make" : "this command makes";
  return [
    `With ${VERSION_LINE}, ${subjectAndVerb} the same files. ` +
    "Another processor or number of threads may round some weights differently. " +
    "An input that is neither on the hub nor built in is named as if it lay in the working directory.",
    codeBlock("sh", commands),
    `${link(MANIFEST, MANIFEST)} has every option, and the SHA-256 of every input and of every file.`,
  ];
}
