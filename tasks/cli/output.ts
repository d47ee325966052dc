import { join } from "node:path";
import { InputError, messageOf } from "../../base/errors.ts";

/**
 * Makes the folder of `--out`, and returns a function that writes a text file into it. It first writes a trial file,
 * so that a folder that cannot be written is refused before the long work.
 */
export async function writerIn(folder: string): Promise<(file: string, text: string) => Promise<void>> {
  const refuse = (error: unknown): never => {
    throw new InputError(`Cannot write to ${folder}: ${messageOf(error)}. Choose another --out.`);
  };
  try {
    await Deno.mkdir(folder, { recursive: true });
    const trialFile = await Deno.makeTempFile({ dir: folder });
    await Deno.remove(trialFile);
  } catch (error) {
    refuse(error);
  }
  return (file, text) => Deno.writeTextFile(join(folder, file), text).catch(refuse);
}
