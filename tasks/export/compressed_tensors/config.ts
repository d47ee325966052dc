/** The `quantization_config` of a checkpoint with packed integer weights. */
import type { Quantizer } from "../../../kernels/operations.ts";
import type { Decoder } from "../../../models/decoder.ts";
import type { Layout, LinearModule } from "../../../models/families/layout.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import type { Scheme } from "../../../models/scheme.ts";
import type { Site } from "../../../models/sites.ts";
import { commonGroup } from "../integer_rows.ts";
import { ignoredModules, quantizedModules, targetOf } from "./modules.ts";

/** What a `quantization_config` describes. */
interface Quantization {
  readonly decoder: Decoder;
  readonly layout: Layout;
  readonly format: IntegerFormat;
  readonly scheme: Scheme;
  /** If R4 runs at inference, whether it is a stored matrix (`random-hadamard`) or the fast transform. */
  readonly r4?: "random-hadamard" | "hadamard";
}

/** The group size to store for a layer, or null for whole rows. The library needs it to divide the layer's inputs. */
export function groupSizeFor({ groupSize }: IntegerFormat, inputs: number): number | null {
  return groupSize === null || groupSize > inputs ? null : commonGroup(groupSize, inputs);
}

/** The `quantization_config` of config.json. Modules with equal settings share a group. */
export function quantizationConfig({ decoder, layout, format, scheme, r4 }: Quantization): object {
  const sitesByModule = quantizedModules(decoder, layout);
  const modules = [...sitesByModule.keys()];
  const siteOf = (module: LinearModule): Site => sitesByModule.get(module)![0];
  const settingsOf = (module: LinearModule): object => {
    const size = groupSizeFor(format, siteOf(module).width);
    const strategy = size === null ? "channel" : "group";
    return {
      format: "pack-quantized",
      weights: { num_bits: format.bits, type: "int", symmetric: format.symmetric, strategy, group_size: size },
      input_activations: scheme.activations ? activationArguments(scheme.activations, siteOf(module)) : null,
      // transformers ignores `transform_config` and would compute nonsense, but it stops at a key that it does not
      // know. vLLM reads only the keys that it needs.
      requires: r4 ? "vLLM: transformers does not run this model's transform_config" : undefined,
    };
  };
  const modulesBySettings = Map.groupBy(modules, (module) => JSON.stringify(settingsOf(module)));
  const groups = Array.from(modulesBySettings.values(), (members) => ({
    targets: modulesBySettings.size === 1 ? ["Linear"] : members.map(targetOf),
    ...settingsOf(members[0]),
  }));
  const downProjections = modules.filter((module) => siteOf(module).producer.kind === "product");
  return {
    quant_method: "compressed-tensors",
    format: "pack-quantized",
    quantization_status: "compressed",
    ignore: ignoredModules(decoder, layout),
    kv_cache_scheme: null,
    config_groups: Object.fromEntries(groups.map((group, i) => [`group_${i}`, group])),
    transform_config: r4 ? r4Config(r4, downProjections.map(targetOf)) : undefined,
  };
}

/** Tells the library to transform the inputs of the `targets`, whose weights already hold the inverse. */
function r4Config(type: string, targets: readonly string[]): object {
  const apply = [{ targets, location: "input" }, { targets, location: "weight_input", inverse: true }];
  return { config_groups: { R4: { type, apply } } };
}

/** Describes our activation quantizer. It has one range for each token, and after attention one for each head. */
function activationArguments({ bits }: Quantizer, { producer }: Site): object {
  const ranges = producer.kind === "attention"
    ? { strategy: "group", group_size: producer.headSize }
    : { strategy: "token" };
  return { num_bits: bits, type: "int", symmetric: false, dynamic: true, ...ranges };
}
