/** Which of a checkpoint's modules the library is told to unpack, and which to leave alone. */
import type { Checkpoint } from "../../../models/checkpoint/checkpoint.ts";
import { drafterTensorNames } from "../../../models/checkpoint/drafter.ts";
import { blockTensors } from "../../../models/block_tensors.ts";
import { type Decoder, sitesByBlock } from "../../../models/decoder.ts";
import { type Layout, type LinearModule, moduleOf, withUnstackedExperts } from "../../../models/families/layout.ts";
import { describeConfig } from "../../../models/families/registry.ts";
import type { IntegerFormat } from "../../../models/grids/grid.ts";
import { linearsOf, type Site, withExpertSites } from "../../../models/sites.ts";
import { commonGroup } from "../integer_rows.ts";

/**
 * The checkpoint's layout with a module for each expert, if the family has that form, since the library packs no
 * stacks. It names a drafter only if the checkpoint has one.
 */
export function packedLayout(checkpoint: Checkpoint): Layout {
  const { config, layout } = checkpoint;
  const drafter = drafterTensorNames(checkpoint).length > 0 ? layout.drafter : undefined;
  return withUnstackedExperts({ ...layout, linears: describeConfig(config).layout.linears, drafter });
}

/** Each module whose weights are quantized, with the sites that it reads in all blocks. */
export function quantizedModules(decoder: Decoder, layout: Layout): Map<LinearModule, Site[]> {
  const sites = withExpertSites(sitesByBlock(decoder).flat());
  const modules = new Map<LinearModule, Site[]>();
  for (const module of layout.linears) {
    const inputSites = sites.filter((site) => linearsOf(site).includes(module.holds[0]));
    if (inputSites.length > 0) modules.set(module, inputSites);
  }
  return modules;
}

/**
 * The group size to store for each quantized module, or null for whole rows. It must divide the module's inputs in all
 * blocks, and all layers of the experts must have the same, so it may be a fraction of the grid's.
 */
export function groupSizes(decoder: Decoder, layout: Layout, format: IntegerFormat): Map<LinearModule, number | null> {
  const { groupSize } = format;
  const sizes = new Map<LinearModule, number | null>();
  const sharingSets = Map.groupBy(quantizedModules(decoder, layout), ([{ name }]) => name.replace(/\*.*/, "*"));
  for (const modules of sharingSets.values()) {
    const widths = modules.flatMap(([, sites]) => sites.map(({ width }) => width));
    const isByRow = groupSize === null || widths.every((width) => width < groupSize);
    for (const [module] of modules) sizes.set(module, isByRow ? null : widths.reduce(commonGroup, groupSize));
  }
  return sizes;
}

/** The parts of a module's path that vLLM has another name for. Its patterns must fit both. */
const VLLM_NAMES: Readonly<Record<string, string>> = { mamba: "mixer", conv: "short_conv" };

/**
 * The pattern by which the library finds a module in every block, or in those of `blockPattern`. One pattern stands for
 * all layers of the experts, because vLLM also asks about a gate that they may not have.
 */
export function targetOf({ name }: { readonly name: string }, blockPattern?: string): string {
  const parts = name.split(".").map((part) => Object.hasOwn(VLLM_NAMES, part) ? `(${part}|${VLLM_NAMES[part]})` : part);
  const path = [...blockPattern ? [blockPattern] : [], ...parts].join("\\.");
  return `re:.*\\.${path.replace(/\*.*/, "\\d+\\.\\w+")}$`;
}

/** The `ignore` of a `quantization_config`: the head, routers, small gates, towers and the drafter. */
export function ignoredModules(decoder: Decoder, layout: Layout): string[] {
  const { head, towers, layerInputs } = layout;
  const unquantized = new Set(
    sitesByBlock(decoder).flatMap((_, layer) => Object.keys(blockTensors(decoder, layer).linears)),
  );
  return [
    // Programs differ in the prefix that they give a nested model's modules.
    towers ? `re:(.*\\.)?${head.split(".").at(-1)}$` : head,
    ...[...unquantized].map((linear) => targetOf(moduleOf(layout, linear))),
    ...decoder.layerInputs ? [targetOf({ name: layerInputs!.projection })] : [],
    ...copiedModules(layout),
  ];
}

/** The patterns of all modules in the towers and in the drafter, which are copied as they are. */
export function copiedModules({ towers, drafter }: Layout): string[] {
  return [...towers?.modules ?? [], ...drafter ? [drafter] : []].map((module) => `re:(.*\\.)?${module}\\..*`);
}
