/** Refuses a config whose sizes are wrong, before they decide the length of any list or table. */
import { sumOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { Repository } from "../../formats/hub/repository.ts";
import { quote } from "../config.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import type { Description } from "../families/family.ts";
import { moduleOf } from "../families/layout.ts";
import { expertsIn } from "../sites.ts";
import { liesIn, withoutWrappers } from "./names.ts";
import { peekAtTensors } from "./weight_files.ts";

/** The most experts that all layers may have together. The largest supported model has about 31,000. */
const MAX_EXPERTS = 2 ** 17;

/** A size in the config that the number of rows of some tensor must equal, whether or not that is quantized. */
interface RowCount {
  /** How the path of the tensor's module may end. */
  readonly modules: readonly string[];
  readonly rows: number;
  /** The size as a message states it. */
  readonly claim: string;
}

function expertsByLayer(decoder: Decoder): number[] {
  return sitesByBlock(decoder).map((sites) => expertsIn(sites)?.experts.count ?? 0);
}

/**
 * Checks the number of tokens and of experts against the weights' headers, without downloading the weights. Tables of
 * these lengths are built before the weights are opened, which is when all other sizes are checked.
 */
export async function checkSizes(repository: Repository, { decoder, layout }: Description): Promise<void> {
  const { vocabulary } = decoder;
  // A tied model may store its one table as the head.
  const tables = decoder.tied ? [layout.embedding, layout.head] : [layout.embedding];
  let unchecked: RowCount[] = [{ modules: tables, rows: vocabulary, claim: `a vocab_size of ${vocabulary}` }];
  const experts = Math.max(...expertsByLayer(decoder));
  if (experts > 0) {
    // The module above the router has several names, so only the router's own is matched.
    const router = moduleOf(layout, "router").name.replace(/^(mlp|block_sparse_moe)\./, "");
    unchecked.push({ modules: [router], rows: experts, claim: `${experts} experts` });
  }
  const otherModules = [...layout.towers?.modules ?? [], layout.drafter];
  for await (const [name, { shape }] of peekAtTensors(repository)) {
    const isWeightOf = (module: string): boolean => `.${withoutWrappers(name)}`.endsWith(`.${module}.weight`);
    const count = unchecked.find(({ modules }) => modules.some(isWeightOf));
    if (!count || liesIn(otherModules, name)) continue;
    if (shape[0] !== count.rows) {
      throw new InputError(
        `Tensor ${quote(name)} of ${repository.name} has the shape [${shape.join(", ")}], but config.json gives ` +
          `${count.claim}. Use the config that was saved with these weights.`,
      );
    }
    unchecked = unchecked.filter((other) => other !== count);
    if (unchecked.length === 0) return;
  }
}

/** Refuses a model with so many experts that a list of its tensors would exhaust memory. It needs no weights. */
export function checkExpertCount(repository: Repository, decoder: Decoder): void {
  const total = sumOf(expertsByLayer(decoder), (count) => count);
  if (total <= MAX_EXPERTS) return;
  throw new InputError(
    `config.json of ${repository.name} gives ${total} experts in ${decoder.layers} layers (num_hidden_layers), and ` +
      `the limit is ${MAX_EXPERTS}. Use the config that was saved with the weights.`,
  );
}

/** Refuses a config with more layers than the stored tensors of its language model have. */
export function checkLayerCount(model: string, { decoder, layout }: Description, storedNames: readonly string[]): void {
  const blockName = new RegExp(`(?:^|\\.)${layout.blocks}\\.(\\d+)\\.`);
  const storedLayers = new Set(storedNames.flatMap((name) => blockName.exec(withoutWrappers(name))?.[1] ?? []));
  if (storedLayers.size === 0 || storedLayers.size >= decoder.layers) return;
  throw new InputError(
    `The weights of ${model} have ${storedLayers.size} layers, but config.json gives ${decoder.layers} ` +
      "(num_hidden_layers). Use a complete checkpoint, with the config that was saved with it.",
  );
}
