/** What training code leaves in the names of tensors. */
import { InputError } from "../../base/errors.ts";
import { quote } from "../config.ts";
import type { Layout } from "../families/layout.ts";

/** The attributes under which torch.compile, DDP, DeepSpeed, FSDP, checkpointing, Lightning and peft keep a module. */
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

/** A tensor's name as it would be if nothing had wrapped the model or any part of it. */
export function unwrapped(name: string): string {
  return name.split(".").filter((part) => !WRAPPERS.has(part)).join(".").replace(/^(base_model\.model\.)+/, "");
}

/** A name without what peft puts before the base's own tensor where it has wrapped a table or a saved module. */
export function asInBase(name: string): string {
  return name.replace(/\.(original_module|token_adapter)(?=\.)/, "");
}

/** Whether the tensor is one that peft adds to a model. */
export function isAdapters(name: string): boolean {
  return /\.(lora_\w+|modules_to_save|trainable_tokens_\w+)(\.|$)/.test(name);
}

/** A name as the language model has it when it is not nested in another. */
function unnested(name: string): string {
  return name.replace(/(?<=^|\.)language_model\./, "");
}

/** A name of the layout as a model that was saved without its head has it. */
export function bare(name: string, layout: Layout): string {
  const [own, prefix] = [unnested(name), unnested(layout.prefix)];
  return own.startsWith(prefix) ? own.slice(prefix.length) : own;
}

/** The layout with the names that a nested language model has among the `stored`. Versions of transformers differ in them. */
export function asNested(layout: Layout, stored: readonly string[]): Layout {
  const has = (prefix: string): boolean => stored.some((name) => unwrapped(name).startsWith(prefix));
  if (has("model.language_model.")) return { ...layout, prefix: "model.language_model." };
  if (!has("language_model.model.")) return layout;
  return { ...layout, prefix: "language_model.model.", head: `language_model.${layout.head}` };
}

/** Whether a stored tensor lies in one of `modules`, at any depth. */
export function liesIn(modules: readonly (string | undefined)[], name: string): boolean {
  return modules.some((module) => module && `.${name}`.includes(`.${module}.`));
}

/** The stored names by what `rename` makes of them. Two that become one are refused. */
export function byName(stored: Iterable<string>, rename: (name: string) => string, owner: string): Map<string, string> {
  const names = new Map<string, string>();
  for (const name of stored) {
    const other = names.get(rename(name));
    if (other !== undefined) {
      throw new InputError(`${owner} has one tensor twice, as ${quote(other)} and ${quote(name)}. Save it again.`);
    }
    names.set(rename(name), name);
  }
  return names;
}

/** A checkpoint's stored names by their `bare` ones, without wrappers and without a prefix that all of them share. */
export function checkpointNames(stored: readonly string[], layout: Layout, model: string): Map<string, string> {
  const plain = (name: string): string => unnested(asInBase(unwrapped(name)));
  const names = stored.map(plain);
  const firstBlock = `.${layout.blocks}.0.`;
  const example = `.${names.find((name) => `.${name}`.includes(firstBlock)) ?? firstBlock.slice(1)}`;
  const lead = example.slice(0, example.indexOf(firstBlock) + 1);
  const prefix = unnested(layout.prefix);
  const outer = lead.slice(1, lead.endsWith(`.${prefix}`) ? -prefix.length : undefined);
  const shared = names.every((name) => name.startsWith(outer)) ? outer.length : 0;
  return byName(stored, (name) => bare(plain(name).slice(shared), layout), model);
}

/** The first few names, for a message. */
export function listed(names: readonly string[]): string {
  const shown = names.slice(0, 3).map(quote).join(", ");
  return names.length > 3 ? `${shown} and ${names.length - 3} more` : shown;
}
