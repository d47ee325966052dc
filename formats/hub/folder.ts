/** Lists the files in a folder on disk, which may be a model's own or a snapshot in the cache. */
import { join } from "node:path";
import { InputError, messageOf } from "../../base/errors.ts";

/** A file of a repository. */
export interface ListedFile {
  /** The path from the repository's top folder, with `/` between its parts. */
  readonly path: string;
  readonly bytes: number;
}

/** Like `Deno.stat`, but gives undefined for a missing path, and throws an `InputError` for any other failure. */
export async function statOf(path: string): Promise<Deno.FileInfo | undefined> {
  try {
    return await Deno.stat(path);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound || error instanceof Deno.errors.NotADirectory) return undefined;
    throw new InputError(`Cannot read "${path}": ${messageOf(error)}`);
  }
}

/** Lists the files in and below a folder. Hidden folders such as `.git`, and links to folders, are not entered. */
export async function filesBelow(folder: string): Promise<ListedFile[]> {
  const files: ListedFile[] = [];
  const entries = await Array.fromAsync(Deno.readDir(folder)).catch((error) => {
    throw new InputError(`Cannot read "${folder}": ${messageOf(error)}`);
  });
  for (const { name, isDirectory } of entries) {
    if (name.startsWith(".")) continue;
    if (isDirectory) {
      for (const { path, bytes } of await filesBelow(join(folder, name))) {
        files.push({ path: `${name}/${path}`, bytes });
      }
      continue;
    }
    const info = await statOf(join(folder, name));
    if (info?.isFile) files.push({ path: name, bytes: info.size });
  }
  return files;
}
