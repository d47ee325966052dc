import { join } from "node:path";
import { firstNonFinite } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { canonicalJson, type Json, readJson } from "../../formats/json.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import type { Decoder, FloatType, Model } from "../../models/decoder.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { STORED_DECODER } from "../stored_decoder.ts";

/** The file that holds a folded model's `Description`. The model's tensors are in the safetensors files beside it. */
const DESCRIPTION_FILE = "model.json";

/** A folded model's architecture and the type of its weights. This is also the summary of the fold stage. */
export interface FoldedModelDescription {
  /** The decoder in its stored form. */
  readonly decoder: Json;
  readonly dtype: FloatType;
}

/** Writes the description of a folded model, and returns it. */
export async function writeDescription(
  work: Workspace,
  decoder: Decoder,
  dtype: FloatType,
): Promise<FoldedModelDescription> {
  const description = { decoder: STORED_DECODER.store(decoder), dtype };
  await work.write(DESCRIPTION_FILE, (path) => Deno.writeTextFile(path, canonicalJson(description)));
  return description;
}

/** Opens the model that the fold stage wrote. Its files stay open until it is disposed. */
export async function openFolded(fold: Artifact): Promise<Model & Disposable> {
  const { decoder, dtype } = await readJson(join(fold.path, DESCRIPTION_FILE)) as FoldedModelDescription;
  using opening = new DisposableStack();
  const filesByTensor = new Map<string, SafetensorsFile>();
  for (const name of Object.keys(fold.files).filter((name) => name.endsWith(".safetensors"))) {
    const file = opening.use(await SafetensorsFile.open(join(fold.path, name)));
    for (const tensor of file.tensors.keys()) filesByTensor.set(tensor, file);
  }
  const openFiles = opening.move();
  return {
    decoder: STORED_DECODER.load(decoder),
    dtype,
    shapes: new Map([...filesByTensor].map(([name, file]) => [name, file.tensors.get(name)!.shape])),
    read: (name, rows) => filesByTensor.get(name)!.readF32(name, rows),
    // Folding has checked every number, and the store guards the files by their hashes.
    readHalves: (name, rows) => filesByTensor.get(name)!.readHalves(name, rows, { knownFinite: true }),
    readAhead(names): void {
      const namesByFile = Map.groupBy(names, (name) => filesByTensor.get(name)!);
      for (const [file, namesInFile] of namesByFile) file.readAhead(namesInFile);
    },
    [Symbol.dispose]: () => openFiles.dispose(),
  };
}

/** Throws if a tensor that is about to be stored holds NaN or infinity. */
export function checkFolded(name: string, data: Float32Array): void {
  if (firstNonFinite(data) >= 0) {
    throw new InputError(`Folding made NaN or infinity in "${name}": the weights overflow.`);
  }
}
