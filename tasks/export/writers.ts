/** The list of what `--format` can write. docs/adding-a-format.md says how to add to it. */
import { InputError } from "../../base/errors.ts";
import { servedFormat } from "../../models/grids/served.ts";
import { compressedTensors } from "./compressed_tensors/mod.ts";
import type { OutputFormat } from "./format.ts";
import { gguf } from "./gguf/mod.ts";
import { hf } from "./hf.ts";
import { mlx } from "./mlx/mod.ts";
import { onnx } from "./onnx/mod.ts";
import { rotations } from "./rotations.ts";

/** Each value of `--format`, in the order in which the help lists them. */
export const WRITERS = {
  hf,
  "compressed-tensors": compressedTensors,
  gguf,
  mlx,
  onnx,
  rotations,
} satisfies Record<string, OutputFormat>;

/** The name of a format. */
export type ExportFormat = keyof typeof WRITERS;

/** The names of all formats. */
export const EXPORT_FORMATS = Object.keys(WRITERS) as ExportFormat[];

/** Gives the format that the user asked for, or else the one that `--grid` implies. */
export function chooseFormat(requested: string | undefined, grid: string | undefined): ExportFormat {
  const name = requested ?? servedFormat(grid)?.writer.name;
  const format = EXPORT_FORMATS.find((format) => format === name);
  if (format) return format;
  const ending = name === undefined
    ? "unless a preset such as q4_k_m or nvfp4 implies it"
    : `not ${JSON.stringify(name)}`;
  throw new InputError(`--format must be one of ${EXPORT_FORMATS.join(" | ")}, ${ending}.`);
}
