/** Several calibration texts in one option, separated by commas. */
import { InputError } from "../../base/errors.ts";

/** The name of the text that the model writes itself. */
export const SELF = "self";

/** The texts that `--calibration` names, each once. A comma that is part of an existing path stays in it. */
export async function splitReferences(list: string): Promise<string[]> {
  const [parts, references] = [list.split(","), new Set<string>()];
  while (parts.length > 0) {
    let count = parts.length;
    while (count > 1 && !await exists(parts.slice(0, count).join(","))) count--;
    const reference = parts.splice(0, count).join(",");
    if (reference === "") throw new InputError(`--calibration "${list}" has a comma with no text beside it.`);
    // Such a folder was calibrated on before the name meant anything else.
    references.add(reference === SELF && await exists(`${SELF}/.`) ? `./${SELF}` : reference);
  }
  return [...references];
}

/** A list that is too long to be a path is none. */
function exists(path: string): Promise<boolean> {
  return Deno.lstat(path).then(() => true, () => false);
}
