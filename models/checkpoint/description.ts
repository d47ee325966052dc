/** Describes a model from its config.json, before its weights are downloaded. */
import { InputError } from "../../base/errors.ts";
import type { Repository } from "../../formats/hub/repository.ts";
import { type Config, readConfig } from "../config.ts";
import type { Description } from "../families/family.ts";
import { describeConfig } from "../families/registry.ts";
import {
  type QuantizationConfig,
  readQuantizationConfig,
  refuseOnlineTransforms,
  withoutQuantization,
} from "./quantized/config.ts";
import { refuseUndecodable } from "./quantized/decode.ts";

/** A model's description, and the config that it was made from. */
export interface DescribedConfig extends Description {
  /** The config of the model once its weights are decoded. It names no quantization. */
  readonly config: Config;
  /** What config.json says about quantization, if anything. */
  readonly quantizationConfig?: QuantizationConfig;
}

/** The files of a model that is no adapter. */
export interface BaseFiles extends Repository {
  /** Whether the caller itself applies the transforms that the config asks for at inference. They are otherwise refused. */
  readonly appliesTransforms?: boolean;
}

/** Reads the config of a model that is no adapter, and refuses one that is not supported. `label` names the file. */
export async function describeBase(
  repository: BaseFiles,
  label = `config.json of ${repository.name}`,
): Promise<DescribedConfig> {
  const path = await repository.find("config.json");
  if (path === undefined) {
    throw new InputError(
      `${repository.name} has no config.json. ` +
        "Give a model in the format of transformers: config.json, safetensors weights and a tokenizer.",
    );
  }
  const described = await readConfig(path, label, (config) => {
    const description = describeConfig(config);
    const quantizationConfig = readQuantizationConfig(config);
    if (!repository.appliesTransforms) refuseOnlineTransforms(quantizationConfig);
    return { ...description, config: withoutQuantization(config), quantizationConfig };
  });
  await refuseUndecodable(repository, described.layout, described.quantizationConfig);
  return described;
}
