/** What `compare` must know of a file, whatever its format. */
import { InputError } from "../../base/errors.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import type { Config } from "../../models/config.ts";
import type { Model } from "../../models/decoder.ts";
import type { ComparedModel } from "../../stages/eval/comparison.ts";

/** What is known of the dense model before its weights are fetched. */
export interface Source extends Pick<Model, "decoder" | "shapes"> {
  /** The value of `--model`. */
  readonly name: string;
  readonly config: Config;
  readonly tokenizer: Tokenizer;
}

/** A file, a set of split files or a folder that has been found to hold a version of the source. */
export interface Candidate extends Pick<ComparedModel, "open" | "symmetricActivations"> {
  readonly path: string;
  readonly format: "gguf" | "safetensors" | "onnx";
  /** The size of the files that hold its weights. */
  readonly bytes: number;
  /** The files whose contents decide its scores. */
  readonly files: readonly string[];
  /** The number of token ids that it predicts. */
  readonly vocabulary: number;
  /** The BOS token that llama.cpp puts before a text for this file, if the file says that it does. */
  readonly bos?: number;
  /** Sentences on what its scores include or leave out. */
  readonly notes: readonly string[];
}

/** The error for a file that was made from another model. `cause` is a sentence about the file, without a full stop. */
export function otherModelError(path: string, source: Source, cause: string): InputError {
  return new InputError(`${path} is not a version of ${source.name}: ${cause}. Give its own source as --model.`);
}
