import { type NdArray, range, toF32, toF64 } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { underPrefix, withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { transpose } from "../../kernels/linalg/mod.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { type Decoder, type Model, sitesOf } from "../decoder.ts";
import { loadTensor } from "../load_block.ts";
import { cachedKeys } from "../mixers/attention.ts";
import { readGroup } from "../read_tensors.ts";
import { denseRotation, randomHadamard, type Rotation } from "../rotations/rotation.ts";
import {
  type Attention,
  attentionIn,
  expertPrefix,
  expertsIn,
  expertSites,
  linearsOf,
  type Mixer,
  type Product,
  r4Sites,
  readersOf,
  type Site,
  sitesProducedBy,
  withExpertSites,
  writersOf,
} from "../sites.ts";
import { foldOnDevice } from "./folding.ts";
import { outputPlace, outputTransform } from "./output_balance.ts";
import { centring, hadamardTransform, rotationTransform } from "./rotation_transform.ts";
import type { Transform } from "./transform.ts";

/**
 * Collects rotations and scalings of one block that leave its function unchanged, and then folds them all into its
 * weights in one pass. Each method adds a transform together with its inverse, except `changeProducer` and
 * `changeInput`, which are the two halves.
 */
export class FoldPlan {
  /**
   * The block's sites. A site that feeds experts is replaced by its `expertSites`, and all experts get the same
   * changes.
   */
  readonly sites: readonly Site[];
  /** For each linear layer, the transforms to fold into it, in the order in which they apply. */
  readonly folds: Record<string, { inputs: Transform[]; outputs: Transform[]; columns?: NdArray; rows?: NdArray }>;
  /** The transforms that cannot be folded and so run at inference, by the places that `BlockWeights` lists. */
  readonly online: Record<string, Transform> = {};

  readonly decoder: Decoder;
  readonly #model: Model;
  readonly #prefix: string;
  readonly #experts: { readonly count: number; readonly linears: readonly string[] };

  /** `tensors` are the block's small tensors: all but the weights of its linear layers, which are read when folded. */
  private constructor(model: Model, layer: number, readonly tensors: Record<string, NdArray>) {
    this.decoder = model.decoder;
    this.#model = model;
    this.#prefix = `blocks.${layer}.`;
    const sites = sitesOf(model.decoder, layer);
    this.sites = withExpertSites(sites);
    const expertsSite = expertsIn(sites);
    this.#experts = expertsSite
      ? { count: expertsSite.experts.count, linears: linearsOf(...expertSites(expertsSite)) }
      : { count: 0, linears: [] };
    this.folds = Object.fromEntries(
      this.sites.flatMap(readersOf).map((linear) => [linear, { inputs: [], outputs: [] }]),
    );
  }

  /** Starts an empty plan for a block. */
  static async of(model: Model, layer: number): Promise<FoldPlan> {
    const weights = sitesOf(model.decoder, layer).flatMap(readersOf).map((linear) => `${linear}.weight`);
    const isSmallTensor = (name: string): boolean => !weights.includes(name) && !name.startsWith(expertPrefix());
    return new FoldPlan(model, layer, await readGroup(model, `blocks.${layer}.`, isSmallTensor));
  }

  /** Moves the gain and bias of each norm on the residual stream into the layers that read that norm. */
  absorbNorms(): void {
    // Two branches may share a norm, so its tensors are looked up in a copy from which nothing is deleted.
    const original = { ...this.tensors };
    for (const site of sitesProducedBy("norm", this.sites)) {
      const gainName = `${site.producer.name}.gain`;
      const biasName = `${site.producer.name}.bias`;
      this.changeInput(site, { scale: original[gainName], shift: original[biasName] });
      delete this.tensors[gainName];
      delete this.tensors[biasName];
    }
  }

  /** Adds R1, which rotates the residual stream. Call `absorbNorms` first, since a gain does not commute with R1. */
  rotateStream(rotation: Rotation): void {
    const forReaders = rotationTransform(rotation);
    const forWriters = streamWriterTransforms(this.decoder, rotation);
    for (const site of sitesProducedBy("norm", this.sites)) this.changeInput(site, forReaders);
    for (const linear of writersOf(this.sites)) this.folds[linear].outputs.push(...forWriters);
  }

  /**
   * Adds R1 to a model whose stream cannot be rotated. Each branch's input is then rotated at inference. That happens
   * after the norm's gain, because the gain damps the outliers.
   */
  rotateInputs(rotation: Rotation): void {
    const transform = rotationTransform(rotation);
    for (const site of sitesProducedBy("norm", this.sites)) {
      this.online[site.name] = transform;
      this.changeInput(site, transform);
    }
  }

  /** Gives each latent a random Hadamard rotation, and moves the gain of its norm into the layers that read it. */
  rotateLatents(random: Random): void {
    for (const site of sitesProducedBy("latent", this.sites)) {
      const gainName = `${site.producer.name}.gain`;
      const rotation = rotationTransform(randomHadamard(site.width, random));
      this.changeProducer(site, rotation);
      this.changeInput(site, { scale: this.tensors[gainName] });
      this.changeInput(site, rotation);
      delete this.tensors[gainName];
    }
  }

  /** Adds R2, which rotates each head of the values. It is folded into v, and its inverse into o. */
  async rotateValues(site: Site<Attention>, rotation: Rotation): Promise<void> {
    this.mixValues(site, toF32(await denseRotation(rotation)));
  }

  /** Does what `rotateValues` does, for an orthogonal matrix `[headSize, headSize]`. */
  mixValues(site: Site<Attention>, { data, shape }: NdArray): void {
    const forEveryHead = { data, shape: [1, ...shape] };
    this.changeProducer(site, { mix: forEveryHead });
    this.changeInput(site, { mix: forEveryHead });
  }

  /** Adds R3, the same Hadamard transform on queries and keys after RoPE, which leaves their dot products unchanged. */
  hadamardOnKeys(): void {
    const attention = attentionIn(this.sites)?.producer;
    if (!attention) return;
    const hadamard = hadamardTransform(cachedKeys(attention).headSize);
    // Shared keys were already transformed by the block that computed them.
    if (attention.kvSourceLayer === undefined) this.online.key = hadamard;
    this.online.query = hadamard;
  }

  /**
   * Stands in for an R2 that cannot be folded. It adds a Hadamard transform of the values before the KV cache, and its
   * inverse after attention, both at inference.
   */
  hadamardOnValues(site: Site<Attention>): void {
    const { headSize, kvSourceLayer } = site.producer;
    const hadamard = hadamardTransform(headSize);
    if (kvSourceLayer === undefined) this.online.value = hadamard;
    this.online.attended = { core: toF32(transpose(toF64(hadamard.core!))) };
  }

  /**
   * Adds R4, a diagonal scale, or both, to each of `sites`, which by default are the inputs of the down projections and
   * the other `r4Sites`. R4 is added if `random` is given, and is random signs followed by a Hadamard transform at
   * inference. `diagonalOf` gives a site's scale, which comes before R4.
   *
   * The scale and the signs are folded into the layer before the site if the site allows that. Otherwise they run at
   * inference as a part of R4, so without R4 such a site is left unscaled.
   */
  addR4AndScales(
    random?: Random,
    diagonalOf?: (site: Site) => NdArray | undefined,
    sites = r4Sites(this.sites),
  ): void {
    for (const site of sites) {
      const { width, folds } = site;
      const diagonal = diagonalOf?.(site);
      if (!random && !(diagonal && folds)) continue;
      const signs = random?.signs(width) ?? new Float32Array(width).fill(1);
      const signedDiagonal = (power: number): NdArray => ({
        data: signs.map((sign, i) => sign * (diagonal?.data[i] ?? 1) ** power),
        shape: [width],
      });
      const scale = signedDiagonal(1);
      const hadamard = random ? hadamardTransform(width) : undefined;
      if (folds) this.changeProducer(site, { scale });
      if (hadamard) this.online[site.name] = folds ? hadamard : { scale, ...hadamard };
      this.changeInput(site, { scale: signedDiagonal(-1), ...hadamard });
    }
  }

  /**
   * Permutes an MLP's intermediate channels, so that new channel i is old channel `order[i]`. The permutation applies
   * after all other changes to them, and so the site must have no transform at inference.
   */
  permuteChannels(site: Site<Product>, order: NdArray): void {
    const { activated, factor } = site.producer;
    this.folds[activated].rows = order;
    if (factor) this.folds[factor].rows = order;
    for (const linear of readersOf(site)) this.folds[linear].columns = order;
  }

  /**
   * Adds the `outputTransform` of a layer, and its inverse at inference. Call it after all other changes to its
   * outputs.
   */
  balanceOutputs(linear: string, scale: NdArray): void {
    this.folds[linear].outputs.push(outputTransform(scale));
    const inverse = { ...scale, data: scale.data.map((value) => 1 / value) };
    this.online[outputPlace(linear)] = { scale: inverse };
  }

  /**
   * Transforms a site's activation, by folding `transform` into the outputs of the layer that `site.folds` names. If
   * that names a norm inside the mixer, the transform must be a scale, and the norm's gain takes it.
   */
  changeProducer(site: Site<Mixer>, transform: Transform): void {
    const { into } = site.folds!;
    if (into in this.folds) {
      this.folds[into].outputs.push(transform);
      return;
    }
    const { data, shape } = this.tensors[`${into}.gain`];
    this.tensors[`${into}.gain`] = { data: data.map((gain, channel) => gain * transform.scale!.data[channel]), shape };
  }

  /** Makes every layer that reads a site undo a change of its input. `Folds.inputs` describes the form of `undo`. */
  changeInput(site: Site, undo: Transform): void {
    for (const linear of readersOf(site)) this.folds[linear].inputs.push(undo);
  }

  /**
   * Folds the changes into the weights, and returns the block's new tensors, without those of its experts. The weights
   * stay on the device until `resources` is disposed.
   */
  async apply(backend: Backend, resources: DisposableStack): Promise<Record<string, NdArray | Tensor>> {
    const changed: Record<string, NdArray | Tensor> = { ...this.tensors };
    for (const linear of Object.keys(this.folds)) {
      if (this.#experts.linears.includes(linear)) continue;
      const layer = await this.#fold(backend, "", linear);
      resources.use(layer.weight);
      Object.assign(changed, withPrefix(`${linear}.`, layer));
    }
    // The hash of a stored block depends on the order of its tensors: first the model's, in its order, then new ones.
    const originalNames = Object.keys(underPrefix(this.#prefix, Object.fromEntries(this.#model.shapes)));
    const tensors: Record<string, NdArray | Tensor> = {};
    for (const name of originalNames) if (name in changed) tensors[name] = changed[name];
    Object.assign(tensors, changed);
    for (const [place, transform] of Object.entries(this.online)) {
      Object.assign(tensors, withPrefix(`online.${place}.`, { ...transform }));
    }
    return tensors;
  }

  /** The shapes of the tensors that `applyToExpert` yields for all experts. A layer whose input is shifted gains a bias. */
  expertShapes(): Record<string, readonly number[]> {
    const shapes: Record<string, readonly number[]> = {};
    for (const expert of range(this.#experts.count)) {
      for (const linear of this.#experts.linears) {
        const name = expertPrefix(expert) + linear;
        const shape = this.#model.shapes.get(`${this.#prefix}${name}.weight`)!;
        shapes[`${name}.weight`] = shape;
        const hasBias = this.#model.shapes.has(`${this.#prefix}${name}.bias`);
        if (hasBias || this.folds[linear].inputs.some(({ shift }) => shift)) shapes[`${name}.bias`] = [shape[0]];
      }
    }
    return shapes;
  }

  /** The number of the block's experts. */
  get expertCount(): number {
    return this.#experts.count;
  }

  /**
   * Folds the changes into an expert, and yields its new tensors. Each is freed when the next layer's are asked for.
   */
  async *applyToExpert(backend: Backend, expert: number): AsyncGenerator<[name: string, tensor: NdArray | Tensor]> {
    const prefix = expertPrefix(expert);
    for (const linear of this.#experts.linears) {
      const layer = await this.#fold(backend, prefix, linear);
      using _weight = layer.weight;
      yield* Object.entries(withPrefix<NdArray | Tensor>(`${prefix}${linear}.`, layer));
    }
  }

  async #fold(backend: Backend, prefix: string, linear: string): ReturnType<typeof foldOnDevice> {
    const model = this.#model;
    const name = `${this.#prefix}${prefix}${linear}`;
    using weight = await loadTensor(backend, model, `${name}.weight`);
    // The biases of experts are not among the plan's small tensors.
    const isExpertBias = prefix !== "" && model.shapes.has(`${name}.bias`);
    const bias = isExpertBias ? await model.read(`${name}.bias`) : this.tensors[`${linear}.bias`];
    return await foldOnDevice(backend, weight, bias, this.folds[linear]);
  }
}

/**
 * Returns the transforms that R1 puts on everything that writes to the residual stream. In a model with LayerNorm, the
 * mean is subtracted first: on a stream with zero mean, LayerNorm equals RMSNorm, which commutes with a rotation.
 */
export function streamWriterTransforms(decoder: Decoder, rotation: Rotation): Transform[] {
  const rotate = rotationTransform(rotation);
  return decoder.norm === "layer" ? [centring(decoder.hidden), rotate] : [rotate];
}
