/** Looks up the tensors in an adapter's file, whichever version of peft or training code named them. */
import { InputError } from "../../base/errors.ts";
import type { TensorInfo } from "../../formats/safetensors_header.ts";
import { quote } from "../config.ts";
import type { Layout, TensorSource } from "../families/layout.ts";
import type { Lora } from "./adapter_config.ts";
import { indexByName, withoutPeftWrappers, withoutPrefix, withoutWrappers } from "./names.ts";
import { FLOAT_TYPES } from "./tensors.ts";

/** An adapter's settings, and the path and header of its safetensors file. */
export interface Adapter {
  readonly lora: Lora;
  readonly path: string;
  readonly tensors: ReadonlyMap<string, TensorInfo>;
}

/**
 * A module in `modules_to_save` may be stored twice: as the trained copy, and as the frozen original. To find one of
 * those, append one of these suffixes to the tensor's name in the base model.
 */
export const SUFFIX = { copy: " copy", original: " original" } as const;

/** Matches the state that VeLoRA and MonteCLoRA save, which only training reads. */
const TRAINING_STATE = /\.lora_(velora|monteclora)_/;

/** An adapter's tensors by name. It records which were looked up, so that any left over can be refused. */
export class AdapterIndex {
  readonly #storedNames: Map<string, string>;
  readonly #unused: Set<string>;

  constructor(readonly adapter: Adapter, private layout: Layout) {
    const storedNames = [...adapter.tensors.keys()]
      .filter((name) => !TRAINING_STATE.test(name) && !layout.buffers.test(name));
    this.#storedNames = indexByName(storedNames, (name) => lookupName(name, layout), adapter.path);
    this.#unused = new Set(storedNames);
  }

  /** The stored names of the tensors that no call of `find` has returned. */
  get unused(): string[] {
    return [...this.#unused];
  }

  /** Takes a tensor's name as the layout spells it, and returns its name in the file, if it is there. */
  find(name: string): string | undefined {
    const storedName = this.#storedNames.get(withoutPrefix(name, this.layout));
    if (storedName !== undefined) this.#unused.delete(storedName);
    return storedName;
  }

  /** Checks that a stored tensor has a float type and the shape of `source`, and returns `source` under its name. */
  check(source: TensorSource, storedName: string): TensorSource {
    const { dtype, shape } = this.adapter.tensors.get(storedName)!;
    if (!FLOAT_TYPES.has(dtype)) throw this.error(`${quote(storedName)} has the type ${dtype}, not f32, f16 or bf16.`);
    if (`${shape}` === `${source.storedShape}`) return { ...source, name: storedName };
    const advice = shape.includes(0)
      ? "It was saved while its weights were sharded, as by ZeRO-3 or FSDP: gather them and save it again."
      : "Give it the base and the config that it was trained with.";
    throw this.error(
      `${quote(storedName)} has the shape [${shape.join(", ")}], but its config and its base imply ` +
        `[${source.storedShape.join(", ")}]. ${advice}`,
    );
  }

  /** Finds and checks a tensor that must be in the file. */
  require(source: TensorSource): TensorSource {
    const storedName = this.find(source.name);
    if (storedName === undefined) throw this.missingError(source.name);
    return this.check(source, storedName);
  }

  missingError(name: string): InputError {
    return this.error(`it lacks ${quote(name)}, which its config calls for. Save the adapter again.`);
  }

  error(cause: string): InputError {
    return new InputError(`Cannot merge ${this.adapter.path}: ${cause}`);
  }
}

/** The name under which a stored tensor is looked up. */
function lookupName(storedName: string, layout: Layout): string {
  // A raw state dict has the adapter's name ("default") in each path, and old versions of peft left out DoRA's
  // ".weight".
  const name = withoutPrefix(withoutWrappers(storedName), layout)
    .replace(/(\.lora_[AB])\.[^.]+(?=\.(weight|bias)$)/, "$1")
    .replace(/(\.(lora_embedding_[AB]|lora_magnitude_vector|trainable_tokens_delta))\..*/, "$1")
    .replace(".modules_to_save.default.", ".modules_to_save.");
  if (name.includes(".modules_to_save.")) return name.replace(".modules_to_save.", ".") + SUFFIX.copy;
  if (name.includes(".original_module.")) return withoutPeftWrappers(name) + SUFFIX.original;
  return withoutPeftWrappers(name);
}
