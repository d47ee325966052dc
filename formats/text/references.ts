/** Parses the value of `--calibration`, which may name several texts, separated by commas. */
import { InputError } from "../../base/errors.ts";

/** The name of the text that the model writes itself. */
export const SELF = "self";

/** Gives the texts that `list` names, each once. A comma that is part of an existing path stays in it. */
export async function splitReferences(list: string): Promise<string[]> {
  const parts = list.split(",");
  const references = new Set<string>();
  while (parts.length > 0) {
    let count = parts.length;
    while (count > 1 && !await exists(parts.slice(0, count).join(","))) count--;
    const reference = parts.splice(0, count).join(",");
    if (reference === "") throw new InputError(`--calibration "${list}" has a comma with no text beside it.`);
    // A folder that is called "self" takes precedence over the model's own text.
    const isSelfFolder = reference === SELF && await exists(`${SELF}/.`);
    references.add(isSelfFolder ? `./${SELF}` : reference);
  }
  return [...references];
}

/** Any error counts as absence, since a long list of texts fails as a path that is too long. */
function exists(path: string): Promise<boolean> {
  return Deno.lstat(path).then(() => true, () => false);
}
