/** The `quantization_config` of config.json. */
import type { Decoder } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import { requirementOf } from "./consumers.ts";
import { ignoredModules, quantizedModules, targetOf } from "./modules.ts";
import type { Needs } from "./needs.ts";
import type { WeightStorage } from "./weight_storage.ts";

/** What a `quantization_config` describes. */
interface Quantization {
  readonly decoder: Decoder;
  readonly layout: Layout;
  readonly needs: Needs;
  readonly storage: WeightStorage;
  /** The `transform_config`, if any transform runs at inference. */
  readonly transforms?: object;
}

/** Gives the config. Modules with equal settings share a group. */
export function quantizationConfig({ decoder, layout, needs, storage, transforms }: Quantization): object {
  const { packing, settingsOf } = storage;
  const modules = quantizedModules(decoder, layout).keys();
  const modulesBySettings = Map.groupBy(modules, (module) => JSON.stringify(settingsOf(module)));
  const groups = Array.from(modulesBySettings.values(), (members) => ({
    targets: modulesBySettings.size === 1 ? ["Linear"] : [...new Set(members.map((module) => targetOf(module)))],
    format: packing,
    ...settingsOf(members[0]),
    requires: requirementOf(needs),
  }));
  return {
    quant_method: "compressed-tensors",
    format: packing,
    quantization_status: "compressed",
    ignore: ignoredModules(decoder, layout),
    kv_cache_scheme: null,
    config_groups: Object.fromEntries(groups.map((group, i) => [`group_${i}`, group])),
    transform_config: transforms,
  };
}
