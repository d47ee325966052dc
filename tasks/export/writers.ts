/** The list of what `--format` can write. docs/adding-a-format.md says how to add to it. */
import { compressedTensors } from "./compressed_tensors/mod.ts";
import type { OutputFormat } from "./format.ts";
import { gguf } from "./gguf/mod.ts";
import { hf } from "./hf.ts";
import { onnx } from "./onnx/mod.ts";
import { rotations } from "./rotations.ts";

/** Each value of `--format`, in the order in which the help lists them. */
export const WRITERS = {
  hf,
  "compressed-tensors": compressedTensors,
  gguf,
  onnx,
  rotations,
} satisfies Record<string, OutputFormat>;

/** The name of a format. */
export type ExportFormat = keyof typeof WRITERS;

/** The names of all formats. */
export const EXPORT_FORMATS = Object.keys(WRITERS) as ExportFormat[];
