import type { NdArray } from "../../base/array.ts";
import { readSafetensors, writeSafetensors } from "../../formats/safetensors.ts";
import type { FileWriter, Workspace } from "../../workflow/workspace.ts";

const FILE = "training.safetensors";

/** The file of a checkpoint that holds parameters and their optimizer's state. */
export function trainingFile(arrays: Record<string, NdArray>): Record<string, FileWriter> {
  return { [FILE]: (path) => writeSafetensors(path, arrays) };
}

/** What `trainingFile` held at the checkpoint that the stage resumes from, if there is one. */
export async function resumedArrays(work: Workspace): Promise<Record<string, NdArray> | undefined> {
  return work.resumed && await readSafetensors(work.resumed.path(FILE)) as Record<string, NdArray>;
}

/** Losses as an array to store. */
export function traceOf(losses: readonly number[]): NdArray {
  return { data: Float32Array.from(losses), shape: [losses.length] };
}
