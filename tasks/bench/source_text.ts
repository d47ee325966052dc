import { join } from "node:path";

/** The text of this name is thinquant's own source code. It gives a text of programs that needs no download. */
const SOURCE_TEXT = { name: "source", folders: ["models", "stages"] };

/** Gives each of `texts` as `--eval` takes it. The text `source` is first written into `folder`. */
export function textPaths(texts: readonly string[], folder: string): Promise<string[]> {
  return Array.fromAsync(texts, (text) => text === SOURCE_TEXT.name ? writeSourceText(folder) : text);
}

/** Joins some of thinquant's source files into one text in `folder`, and returns its path. */
async function writeSourceText(folder: string): Promise<string> {
  const sourcePaths = SOURCE_TEXT.folders.flatMap((folderName) => {
    const sourceFolder = join(import.meta.dirname!, "../..", folderName);
    const files = [...Deno.readDirSync(sourceFolder)].filter(({ isFile }) => isFile);
    return files.map(({ name }) => join(sourceFolder, name)).sort();
  });
  const textPath = join(folder, `${SOURCE_TEXT.name}.txt`);
  await Deno.writeTextFile(textPath, sourcePaths.map((path) => Deno.readTextFileSync(path)).join("\n"));
  return textPath;
}
