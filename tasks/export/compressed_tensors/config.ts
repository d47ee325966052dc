import type { Quantizer } from "../../../kernels/operations.ts";
import type { Decoder } from "../../../models/decoder.ts";
import type { Layout, LinearModule } from "../../../models/families/layout.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import type { Scheme } from "../../../models/scheme.ts";
import type { Site } from "../../../models/sites.ts";
import { commonGroup } from "../integer_rows.ts";
import { ignoredModules, quantizedModules, targetOf } from "./modules.ts";

/** The name of R4's matrix inside the module that reads it. */
export const R4_MATRIX = "R4_input.weight";

/** What a `quantization_config` describes. */
interface Quantization {
  readonly decoder: Decoder;
  readonly layout: Layout;
  readonly format: IntegerFormat;
  readonly scheme: Scheme;
  /** The type of R4, if it runs: a stored matrix, or the fast transform. */
  readonly r4?: "random-hadamard" | "hadamard";
}

/** The size of the stored groups, which must divide the inputs; null for a whole row. */
export function groupSizeFor({ groupSize }: IntegerFormat, inputs: number): number | null {
  return groupSize === null || groupSize > inputs ? null : commonGroup(groupSize, inputs);
}

/** The `quantization_config` of config.json. Modules with equal settings share a group. */
export function quantizationConfig({ decoder, layout, format, scheme, r4 }: Quantization): object {
  const read = quantizedModules(decoder, layout);
  const [quantized, siteOf] = [[...read.keys()], (module: LinearModule): Site => read.get(module)![0]];
  const settingsOf = (module: LinearModule): object => {
    const size = groupSizeFor(format, siteOf(module).width);
    const strategy = size === null ? "channel" : "group";
    return {
      format: "pack-quantized",
      weights: { num_bits: format.bits, type: "int", symmetric: format.symmetric, strategy, group_size: size },
      input_activations: scheme.activations ? activationArguments(scheme.activations, siteOf(module)) : null,
      // transformers ignores `transform_config` and would compute nonsense, but it stops at a key that it does not
      // know. vLLM reads only the keys that it needs.
      ...(r4 && { requires: "vLLM: transformers does not run this model's transform_config" }),
    };
  };
  const alike = [...Map.groupBy(quantized, (module) => JSON.stringify(settingsOf(module))).values()];
  const groups = alike.map((modules) => ({
    targets: alike.length === 1 ? ["Linear"] : modules.map(targetOf),
    ...settingsOf(modules[0]),
  }));
  const targets = quantized.filter((module) => siteOf(module).producer.kind === "product").map(targetOf);
  const R4 = {
    type: r4,
    apply: [{ targets, location: "input" }, { targets, location: "weight_input", inverse: true }],
  };
  return {
    quant_method: "compressed-tensors",
    format: "pack-quantized",
    quantization_status: "compressed",
    ignore: ignoredModules(decoder, layout),
    kv_cache_scheme: null,
    config_groups: Object.fromEntries(groups.map((group, i) => [`group_${i}`, group])),
    ...(r4 && { transform_config: { config_groups: { R4 } } }),
  };
}

/** One unclipped range per token, and after attention per token and head. */
function activationArguments({ bits }: Quantizer, { producer }: Site): object {
  const ranges = producer.kind === "attention"
    ? { strategy: "group", group_size: producer.headSize }
    : { strategy: "token" };
  return { num_bits: bits, type: "int", symmetric: false, dynamic: true, ...ranges };
}
