/**
 * Owns the weights of the block that is being calibrated, in which rounded layers replace the originals site by site.
 */
import { discard } from "../../base/array.ts";
import { underPrefix } from "../../base/records.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { adoptAll } from "../../kernels/transfer.ts";
import type { Block, Positions } from "../../models/block.ts";
import { type Model, sitesOf } from "../../models/decoder.ts";
import { EXPERT_POOL } from "../../models/expert_pool.ts";
import { int8Weights } from "../../models/int8.ts";
import { expertPool, loadBlock, loadQuantized } from "../../models/load_block.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import { measureNoise } from "../../models/noise.ts";
import { readGroup } from "../../models/read_tensors.ts";
import { expertPrefix, expertSites, linearsOf, type Site } from "../../models/sites.ts";
import type { WeightsAhead } from "../../models/weights_ahead.ts";
import type { Workspace } from "../../workflow/store.ts";
import { roundsWithInt8Experts, usesInt8 } from "../arithmetic.ts";
import { schemeWhileRounding } from "../recipe.ts";
import type { Run } from "../run.ts";
import { type RoundedBlock, unpackBlock, writeQuantizedBlock } from "./artifact.ts";
import type { RoundedExperts } from "./experts.ts";

/** What all blocks of a calibration share. */
export interface BlockSetting {
  readonly run: Run;
  /** The model to round, with any transforms folded in. */
  readonly model: Model;
  readonly positions: Positions;
  /** Whether the dense model is run beside the quantized one, as GPTAQ and refit need. */
  readonly hasTeacher: boolean;
  /** The bytes that a block's experts may keep on the device. */
  readonly expertRoom: number;
  readonly weightsAhead: WeightsAhead;
}

/** One block of the quantized model and, if there is a teacher, the same block of the dense model. */
export class WorkingBlock implements Disposable {
  readonly sites: readonly Site[];
  /** The quantized model's block. Its weights change with each `replace`. */
  readonly quantized: Block;
  /** The dense model's block, if there is a teacher. */
  readonly dense: Block | undefined;
  readonly #setting: BlockSetting;
  readonly #weights: Record<string, Tensor>;
  readonly #rounded: QuantizedBlock = {};
  readonly #resources = new DisposableStack();
  /** The names of the originals that were freed to make room. */
  readonly #freed = new Set<string>();
  #experts: RoundedExperts | undefined;

  private constructor(setting: BlockSetting, readonly layer: number, readonly originals: Tensors, int8Copies: Tensors) {
    const { run, model: { decoder }, positions } = setting;
    const denseWeights = { ...this.#resources.use(originals), ...this.#resources.use(int8Copies) };
    this.#setting = setting;
    this.#weights = { ...denseWeights };
    this.sites = sitesOf(decoder, layer);
    this.quantized = { decoder, layer, weights: this.#weights, scheme: schemeWhileRounding(run.recipe), positions };
    this.dense = setting.hasTeacher ? { decoder, layer, weights: denseWeights, scheme: {}, positions } : undefined;
  }

  /** Loads a block with all of its weights still unrounded. */
  static async load(setting: BlockSetting, layer: number): Promise<WorkingBlock> {
    const { run, model, hasTeacher, expertRoom, weightsAhead } = setting;
    using loading = new DisposableStack();
    const int8 = roundsWithInt8Experts(run);
    const network = { model, scheme: {}, weightsAhead };
    const originals = loading.use(await loadBlock(run.backend, network, layer, expertRoom, { int8 }));
    // Only the teacher multiplies by unrounded weights often enough for an int8 copy to pay.
    const hadamard = usesInt8(run, "hadamardRounding");
    const int8Sites = hasTeacher && (hadamard || usesInt8(run, "rounding")) ? sitesOf(model.decoder, layer) : [];
    const int8Copies = await int8Weights(run.backend, int8Sites, originals, { hadamard });
    loading.move();
    return new WorkingBlock(setting, layer, originals, int8Copies);
  }

  /** Puts the rounded layers of one site into the quantized block. */
  async replace(site: Site, layers: QuantizedBlock): Promise<void> {
    const { run } = this.#setting;
    Object.assign(this.#rounded, layers);
    for (const linear of linearsOf(site)) delete this.#weights[`${linear}.int8.codes`];
    const tensors = await loadQuantized(run.backend, site, layers, this.quantized.scheme, usesInt8(run, "rounding"));
    Object.assign(this.#weights, this.#resources.use(bundle(tensors)));
    const isMultipliedInIntegers = `${site.linears[0].name}.codes` in tensors;
    if (!usesInt8(run, "hadamardRounding") || isMultipliedInIntegers) return;
    const int8Copies = await int8Weights(run.backend, [site], this.#weights, { hadamard: true });
    Object.assign(this.#weights, this.#resources.use(int8Copies));
  }

  /** Puts the rounded experts into the quantized block. The dense model must have gone past the original ones. */
  replaceExperts(site: Site, experts: RoundedExperts): void {
    const { run, model, expertRoom } = this.#setting;
    this.#experts = experts;
    this.originals[EXPERT_POOL][Symbol.dispose]();
    const quantized = (_layer: number, expert?: number): Promise<QuantizedBlock> =>
      Promise.resolve(unpackBlock(underPrefix(expertPrefix(expert), experts.packed), expertSites(site)));
    const network = { model, scheme: this.quantized.scheme, quantized };
    const pool = expertPool(run.backend, network, this.layer, expertRoom, { int8: roundsWithInt8Experts(run) });
    this.#weights[EXPERT_POOL] = this.#resources.use(pool);
  }

  /**
   * Frees the originals of the layers that are rounded, unless the teacher needs them. `measure` must then read them
   * again, which is cheap only where they need not be uploaded.
   */
  freeReplacedOriginals(): void {
    if (this.dense || this.#setting.run.backend.capabilities.separateMemory) return;
    for (const linear of Object.keys(this.#rounded)) {
      this.originals[`${linear}.weight`][Symbol.dispose]();
      this.#freed.add(`${linear}.weight`);
    }
  }

  /** Stores the rounded weights. */
  write(work: Workspace): Promise<void> {
    return writeQuantizedBlock(work, this.layer, this.#rounded, this.#experts?.packed);
  }

  /** Measures the error of the finished block on one window's `stream`, as it was before the block. */
  async measure(stream: Tensor): Promise<RoundedBlock> {
    const { run: { backend }, model } = this.#setting;
    using reread = adoptAll(backend, await readGroup(model, `blocks.${this.layer}.`, (name) => this.#freed.has(name)));
    // The noise of the int8 products is no part of the quantized model.
    const approximate = usesInt8(this.#setting.run, "hadamardRounding") ? /\.int8(Hadamard)?\./ : undefined;
    const exactWeights = Object.entries(this.#weights).filter(([name]) => !approximate?.test(name));
    const block = { ...this.quantized, weights: Object.fromEntries(exactWeights) };
    const noise = await measureNoise(backend, block, { ...this.originals, ...reread }, stream);
    const experts = this.#experts;
    return experts ? { ...noise, experts: { count: experts.count, shrunk: experts.shrunk } } : noise;
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
    for (const { codes } of Object.values(this.#rounded)) discard(codes);
    Object.values(this.#experts?.packed ?? {}).forEach(discard);
  }
}
