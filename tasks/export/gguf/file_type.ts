/** The type of a GGUF file as a whole, and the file's name, which ends in that type's label. */
import type { FloatType } from "../../../models/decoder.ts";
import { servedFormat } from "../../../models/grids/served.ts";
import { writerSettings } from "../../../models/grids/served/format.ts";
import type { GgufSettings } from "../../../models/grids/served/gguf.ts";
import { areFromFirstReleases } from "../../options/first_releases.ts";
import { precisionOf } from "../../options/schema.ts";
import { integerFormatOf, type PlannedRun } from "../format.ts";
import { FLOAT_TYPES } from "./file.ts";
import { type IntegerBlockType, integerBlockType } from "./integer_blocks.ts";

/** How a file stores a run's weights. */
export interface FileType {
  /** The end of the file's name, such as Q4_K_M, BF16 or 12GB. */
  readonly label: string;
  /** llama.cpp's number for it, which is stored as `general.file_type`. */
  readonly number: number;
  /** Whether a served format, such as q4_k_m or bf16, chose it. */
  readonly isServed: boolean;
  /** Present if the weights are on an integer grid. */
  readonly integerType?: IntegerBlockType;
  /** The type of the matrices that are not quantized, if the format sets one. Otherwise they keep the model's. */
  readonly floatType?: FloatType;
}

/** File systems allow names of 255 bytes, and the label and the numbers of a split need some of those. */
const MAX_NAME_LENGTH = 100;

/** Gives the type of a run's file. Throws an `InputError` if GGUF has no type for the run's grid. */
export function fileTypeOf(planned: PlannedRun): FileType {
  const { options, recipe, model } = planned.run;
  const served = writerSettings<GgufSettings>(servedFormat(options.grid), "gguf");
  if (served?.floatType) {
    return {
      label: served.floatType.toUpperCase(),
      number: served.fileType,
      isServed: true,
      floatType: served.floatType,
    };
  }
  if (served && recipe.weightFormat) {
    return { label: precisionOf(options).replace(/[^\w.]+/g, "_"), number: served.fileType, isServed: true };
  }
  const integerFormat = integerFormatOf(planned, "gguf");
  const integerType = integerFormat && integerBlockType(integerFormat);
  const { name, fileType } = integerType ?? FLOAT_TYPES[model.dtype];
  return { label: name, number: fileType, isServed: false, integerType };
}

/** The name of a run's file, without its extension and the numbers of a split, such as `gpt2-Q4_K_M`. */
export function fileStem(planned: PlannedRun): string {
  const { label, isServed } = fileTypeOf(planned);
  const hasFixedName = !isServed && areFromFirstReleases(planned.run.options);
  return `${hasFixedName ? "model" : safeName(planned.source.name)}-${label}`;
}

/** Spells a model's name in letters that any shell and Modelfile take as they are. */
function safeName(name: string): string {
  const safe = /\w[\w.-]*/.exec(name.replace(/[^\w.-]+/g, "-"))?.[0];
  return safe?.slice(0, MAX_NAME_LENGTH) ?? "model";
}
