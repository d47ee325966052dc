/** Normalizes the names of stored tensors, to which training code and peft add prefixes and wrapper modules. */
import { InputError } from "../../base/errors.ts";
import { quote } from "../config.ts";
import type { Layout } from "../families/layout.ts";

/** The attributes in which torch.compile, DDP, DeepSpeed, FSDP, checkpointing, Lightning and peft wrap a module. */
const WRAPPERS = new Set([
  "_orig_mod",
  "module",
  "_fsdp_wrapped_module",
  "_fpw_module",
  "_checkpoint_wrapped_module",
  "_forward_module",
  "_original_module",
  "base_layer",
]);

/**
 * Returns the name that a tensor would have if nothing had wrapped the model or any part of it. Some versions of
 * transformers repeat `language_model.` each time that they save a multimodal model, and that is undone too.
 */
export function withoutWrappers(name: string): string {
  const unwrapped = name.split(".").filter((part) => !WRAPPERS.has(part)).join(".");
  return unwrapped.replace(/^(base_model\.model\.)+/, "").replace(/(?<=^|\.)(language_model\.)+/, "language_model.");
}

/** Returns the usual name of a tensor outside the language model, which a repeated prefix may have moved into it. */
export function outsideLanguageModel(name: string): string {
  return withoutNesting(withoutWrappers(name)).replace(/^(model\.)+/, "model.");
}

/** Removes the attribute in which peft keeps the base's tensor of a saved module, or of a table with trained tokens. */
export function withoutPeftWrappers(name: string): string {
  return name.replace(/\.(original_module|token_adapter)(?=\.)/, "");
}

/** Whether a tensor is one that peft adds to a model. */
export function isAdapterTensor(name: string): boolean {
  return /\.(lora_\w+|modules_to_save|trainable_tokens_\w+)(\.|$)/.test(name);
}

/** Removes the `language_model.` under which a multimodal checkpoint nests its language model. */
function withoutNesting(name: string): string {
  return name.replaceAll(/(?<=^|\.)language_model\./g, "");
}

/**
 * Removes any nesting and the layout's prefix, such as `model.`. A model that was saved without its head lacks that
 * prefix, and one that was saved from inside another has it twice.
 */
export function withoutPrefix(name: string, layout: Layout): string {
  const prefix = withoutNesting(layout.prefix);
  let rest = withoutNesting(name);
  if (layout.otherPrefix && rest.startsWith(layout.otherPrefix)) rest = rest.slice(layout.otherPrefix.length);
  while (prefix !== "" && rest.startsWith(prefix)) rest = rest.slice(prefix.length);
  return rest;
}

/**
 * Gives a layout the prefix that its language model has in `storedNames`. That of a nested model, and an `otherPrefix`,
 * vary with transformers' version.
 */
export function withNestedPrefix(layout: Layout, storedNames: readonly string[]): Layout {
  const hasPrefix = (prefix: string): boolean => storedNames.some((name) => withoutWrappers(name).startsWith(prefix));
  const { prefix, otherPrefix } = layout;
  if (otherPrefix && hasPrefix(otherPrefix)) return { ...layout, prefix: otherPrefix, otherPrefix: prefix };
  if (hasPrefix("model.language_model.")) return { ...layout, prefix: "model.language_model." };
  if (!hasPrefix("language_model.model.")) return layout;
  return { ...layout, prefix: "language_model.model.", head: `language_model.${layout.head}` };
}

/** Whether a stored tensor lies in one of `modules`, at any depth. */
export function liesIn(modules: readonly (string | undefined)[], name: string): boolean {
  return modules.some((module) => module && `.${name}`.includes(`.${module}.`));
}

/** Maps each normalized name to its stored name. If two collide, it throws an error that blames the file `owner`. */
export function indexByName(
  storedNames: Iterable<string>,
  normalize: (name: string) => string,
  owner: string,
): Map<string, string> {
  const index = new Map<string, string>();
  for (const name of storedNames) {
    const normalized = normalize(name);
    const other = index.get(normalized);
    if (other !== undefined) {
      throw new InputError(`${owner} has one tensor twice, as ${quote(other)} and ${quote(name)}. Save it again.`);
    }
    index.set(normalized, name);
  }
  return index;
}

/**
 * Indexes a checkpoint's stored names by the names that `withoutPrefix` gives for the layout. It ignores wrappers, and
 * any unknown prefix that all tensors share, such as the attribute in which a training script kept the model.
 */
export function checkpointNames(storedNames: readonly string[], layout: Layout, model: string): Map<string, string> {
  const unwrap = (name: string): string => withoutNesting(withoutPeftWrappers(withoutWrappers(name)));
  const names = storedNames.map(unwrap);
  const outerPrefix = prefixBeforeModel(names, layout);
  const isShared = names.every((name) => name.startsWith(outerPrefix));
  const skipped = isShared ? outerPrefix.length : 0;
  return indexByName(storedNames, (name) => withoutPrefix(unwrap(name).slice(skipped), layout), model);
}

/** Returns what precedes the layout's names in the first block's tensors, such as `net.` in `net.model.layers.0.…`. */
function prefixBeforeModel(names: readonly string[], layout: Layout): string {
  // A dot is put before each name, so that only whole parts of a path match.
  const firstBlock = `.${layout.blocks}.0.`;
  const example = names.find((name) => `.${name}`.includes(firstBlock));
  if (example === undefined) return "";
  const beforeBlocks = example.slice(0, `.${example}`.indexOf(firstBlock));
  const modelPrefix = withoutNesting(layout.prefix);
  return `.${beforeBlocks}`.endsWith(`.${modelPrefix}`) ? beforeBlocks.slice(0, -modelPrefix.length) : beforeBlocks;
}

/** Quotes the first three names for a message, and counts the rest. */
export function listNames(names: readonly string[]): string {
  const shown = names.slice(0, 3).map(quote).join(", ");
  return names.length > 3 ? `${shown} and ${names.length - 3} more` : shown;
}
