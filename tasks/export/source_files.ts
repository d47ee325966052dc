/** The source's small files that an export in safetensors keeps, such as those of sentence-transformers or a notice. */
import { basename, dirname, join } from "node:path";
import type { ListedFile, Repository } from "../../formats/hub/repository.ts";
import { readSentenceModules, SENTENCE_FILES } from "../../formats/sentence_transformers.ts";
import { isLitter, PLOT } from "./file_names.ts";
import type { PlannedRun, Writer } from "./format.ts";

/** The largest files that a model needs beside its weights are tokenizers, of about 30 MB. */
const MAX_FILE_BYTES = 40 * 2 ** 20;
/** A folder with more files than this is a data set or a program, and no part of the model. */
const MAX_FOLDER_FILES = 100;

/** The extensions of files that hold weights. */
const WEIGHT_EXTENSIONS = [
  ...["safetensors", "bin", "pt", "pth", "ckpt", "distcp", "pkl", "npy", "npz", "nemo"],
  ...["gguf", "ggml", "llamafile", "onnx", "onnx_data", "h5", "msgpack", "ot", "tflite", "mlmodel"],
];
const WEIGHTS = new RegExp(`\\.(${WEIGHT_EXTENSIONS.join("|")})$`, "i");

/** The names of files that would be false beside other weights. */
const ABOUT_THE_WEIGHTS = [
  /^(config|params|adapter_config|thinquant)\.json$/,
  /\.index\.json$/,
  /^(\w*quant\w*_config\.json|recipe\.yaml|Modelfile)$/,
  /^readme(\W|_|$)/i,
  /\.(chk|md5|sha256)$|^(md5|sha256)sums/i,
  /imatrix/i,
  /^(modeling|configuration)_\w+\.py$/,
  /^(trainer_state|\w+_results)\.json$|\.tfevents\./,
];

/** The files that a module of sentence-transformers may have. */
const MODULE_FILES = ["config.json", "model.safetensors", "pytorch_model.bin"];

/**
 * Gives the local path of each file to keep, by its name in the source, and downloads those that are not in the cache.
 * A folder that holds other weights is left out as a whole. The modules of sentence-transformers belong to the model,
 * so their folders are kept with any weights that they have.
 */
export async function findSourceFiles(repository: Repository): Promise<Map<string, string>> {
  const listed = (await repository.listFiles()).filter(({ path }) => !path.split("/").some(isLitter));
  const modules = await readSentenceModules(repository);
  const moduleFolders = modules.map(({ folder }) => folder).filter((folder) => folder !== "" && folder !== ".");
  // A mirror may list no files, so the files of the modules are also asked for by name.
  const names = new Set(modules.length > 0 ? SENTENCE_FILES : []);
  for (const folder of moduleFolders) {
    for (const file of MODULE_FILES) names.add(`${folder}/${file}`);
  }
  for (const [folder, files] of Map.groupBy(listed, ({ path }) => topFolderOf(path))) {
    const kept = moduleFolders.includes(folder) ? files : smallFilesOf(folder, files);
    for (const { path } of kept) names.add(path);
  }

  const paths = new Map<string, string>();
  for (const name of names) {
    const path = await repository.find(name);
    if (path !== undefined) paths.set(name, path);
  }
  return paths;
}

/** It is empty for a file that lies in no folder. */
function topFolderOf(path: string): string {
  return path.includes("/") ? path.split("/")[0] : "";
}

function smallFilesOf(folder: string, files: readonly ListedFile[]): ListedFile[] {
  const isForeign = files.length > MAX_FOLDER_FILES || files.some(({ path }) => WEIGHTS.test(path));
  if (folder !== "" && isForeign) return [];
  return files.filter(({ path, bytes }) => {
    const isAboutWeights = path === PLOT || ABOUT_THE_WEIGHTS.some((pattern) => pattern.test(basename(path)));
    // A config.json in a folder belongs to whatever that folder holds.
    const isOwnConfig = folder !== "" && basename(path) === "config.json";
    return bytes <= MAX_FILE_BYTES && !WEIGHTS.test(path) && (!isAboutWeights || isOwnConfig);
  });
}

/** Finds the source's files before the run's work, and gives a writer that copies them before `write` adds its own. */
export async function withSourceFiles({ repository }: PlannedRun, write: Writer): Promise<Writer> {
  const paths = await findSourceFiles(repository);
  return async (folder, finished) => {
    for (const [name, path] of paths) {
      await Deno.mkdir(dirname(join(folder, name)), { recursive: true });
      // Unlike a copy, the new file does not take over the permissions of a read-only source.
      await Deno.writeFile(join(folder, name), await Deno.readFile(path));
    }
    return await write(folder, finished);
  };
}
