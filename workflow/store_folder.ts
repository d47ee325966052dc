import { join } from "node:path";
import { InputError, messageOf, RunError } from "../base/errors.ts";
import { childrenOf, isDiskFull } from "./disk.ts";

/** The version of the store's layout and records. */
export const STORE_FORMAT = 1;

/** The version is in the name of an empty file, which appears in one step and has no bytes to damage. */
const MARKER = "thinquant-store-v";

/** What a system may put into a folder that its user thinks empty. */
const SYSTEM_FILES = [".DS_Store", "Thumbs.db", "desktop.ini", "lost+found", ".gitkeep"];

async function formatOf(root: string): Promise<number | undefined> {
  const markers = (await childrenOf(root)).filter(({ name }) => name.startsWith(MARKER));
  const formats = markers.map(({ name }) => Number(name.slice(MARKER.length))).filter(Number.isInteger);
  return formats.length === 0 ? undefined : Math.max(...formats);
}

/** Whether `root` is a store. False if it is missing or empty; any other folder, or another format, is refused. */
export async function isStore(root: string): Promise<boolean> {
  try {
    // The marker is read last. A run that creates the store at this moment writes it before any other file.
    const otherFile = (await childrenOf(root)).find(({ name }) => !SYSTEM_FILES.includes(name));
    const format = await formatOf(root);
    if (format === STORE_FORMAT) return true;
    if (format !== undefined) {
      throw new InputError(
        `The store ${root} has format ${format}, and this thinquant reads format ${STORE_FORMAT}. ` +
          `${format > STORE_FORMAT ? "Update thinquant" : "Delete it"}, or give --store another folder.`,
      );
    }
    if (otherFile === undefined) return false;
    throw new InputError(
      `${root} is not a thinquant store and is not empty (it holds ${JSON.stringify(otherFile.name)}). ` +
        "Give --store a new or empty folder.",
    );
  } catch (error) {
    throw error instanceof InputError ? error : unusable(root, error);
  }
}

/** Makes `root` a store if it is missing or empty. */
export async function claimFolder(root: string): Promise<void> {
  if (await isStore(root)) return;
  try {
    await Deno.mkdir(root, { recursive: true });
    await Deno.writeTextFile(join(root, `${MARKER}${STORE_FORMAT}`), "");
  } catch (error) {
    throw unusable(root, error);
  }
}

function unusable(root: string, error: unknown): Error {
  const cause = error instanceof Deno.errors.NotADirectory ? "it is not a folder" : messageOf(error);
  const message = `Cannot use ${root} as the store: ${cause}. Give --store another folder.`;
  const ErrorClass = isDiskFull(error) ? RunError : InputError;
  return new ErrorClass(message, { cause: error });
}
