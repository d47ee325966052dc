/**
 * The process that same_bytes.ts starts for one checkout. It runs a file of cases through that checkout's mod.ts, and
 * writes each case's printed options and the SHA-256 of its files, or its error, to the path that the case names.
 */
import { createHash } from "node:crypto";
import { existsSync, readdirSync, rmSync } from "node:fs";
import { join, relative } from "node:path";
import { pathToFileURL } from "node:url";

const [checkout, casesPath] = Deno.args;
const { exportModel, InputError, runPipeline, status } = await import(pathToFileURL(join(checkout, "mod.ts")).href);

const FORMATS = ["hf", "compressed-tensors", "gguf", "onnx", "rotations"];
/** The files of an export that hold weights. The others may gain text and fields. */
const WEIGHTS = /\.(safetensors|gguf|onnx|onnx_data\w*)$/;

/** A `{ name, sha256 }` for each file under `folder`. */
function digestsIn(label, folder) {
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  return files.map((file) => join(file.parentPath, file.name)).sort().map((path) => ({
    name: `${label}/${relative(folder, path)}`,
    sha256: createHash("sha256").update(Deno.readFileSync(path)).digest("hex"),
  }));
}

async function exportedWeights(options, format) {
  const out = "./out";
  if (existsSync(out)) rmSync(out, { recursive: true });
  try {
    await exportModel({ ...options, format, out });
  } catch (error) {
    if (error instanceof InputError) return [];
    throw error;
  }
  return digestsIn(`export ${format}`, out).filter(({ name }) => WEIGHTS.test(name));
}

async function run(options) {
  const result = await runPipeline(options);
  const { stages } = await status(options);
  const files = stages.flatMap(({ name, path }) => digestsIn(name, path));
  for (const format of FORMATS) files.push(...await exportedWeights(options, format));
  return { options: result.options, files };
}

for (const { options, resultPath } of JSON.parse(Deno.readTextFileSync(casesPath))) {
  const outcome = await run(options).catch((error) => ({ error: `${error}`, refused: error instanceof InputError }));
  Deno.writeTextFileSync(resultPath, JSON.stringify(outcome));
}
