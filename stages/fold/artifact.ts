import { join } from "node:path";
import { firstNonFinite } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { canonicalJson, type Json, readJson } from "../../formats/json.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import type { Decoder, FloatType, Model } from "../../models/decoder.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { STORED_DECODER } from "../stored_decoder.ts";

/** The file of a folded model that holds its `Description`. Its tensors are in the safetensors files beside it. */
const DESCRIPTION_FILE = "model.json";

/** What a folded model is, apart from its tensors, as it is stored and printed. */
export interface Description {
  /** The decoder in its stored form. */
  readonly decoder: Json;
  readonly dtype: FloatType;
}

/** Writes the description of a folded model, and returns it. */
export async function writeDescription(work: Workspace, decoder: Decoder, dtype: FloatType): Promise<Description> {
  const description = { decoder: STORED_DECODER.store(decoder), dtype };
  await work.write(DESCRIPTION_FILE, (path) => Deno.writeTextFile(path, canonicalJson(description)));
  return description;
}

/** Opens the model that fold wrote. */
export async function openFolded(fold: Artifact): Promise<Model & Disposable> {
  const { decoder, dtype } = await readJson(join(fold.path, DESCRIPTION_FILE)) as Description;
  using opened = new DisposableStack();
  const holders = new Map<string, SafetensorsFile>();
  for (const name of Object.keys(fold.files).filter((name) => name.endsWith(".safetensors"))) {
    const file = opened.use(await SafetensorsFile.open(join(fold.path, name)));
    for (const tensor of file.tensors.keys()) holders.set(tensor, file);
  }
  const files = opened.move();
  return {
    decoder: STORED_DECODER.load(decoder),
    dtype,
    shapes: new Map([...holders].map(([name, file]) => [name, file.tensors.get(name)!.shape])),
    read: (name, rows) => holders.get(name)!.readF32(name, rows),
    readAhead: (names) => Map.groupBy(names, (name) => holders.get(name)!).forEach((own, file) => file.readAhead(own)),
    [Symbol.dispose]: () => files.dispose(),
  };
}

/** Refuses to store a tensor that holds NaN or infinity. */
export function checkFolded(name: string, data: Float32Array): void {
  if (firstNonFinite(data) >= 0) {
    throw new InputError(`Folding made NaN or infinity in "${name}": the weights overflow.`);
  }
}
