import { type NdArray, range, toF32, toF64 } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { underPrefix, withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { transpose } from "../../kernels/linalg/mod.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { adoptRows } from "../../kernels/transfer.ts";
import { type Decoder, type Model, sitesOf } from "../decoder.ts";
import { readGroup } from "../read_tensors.ts";
import { denseRotation, type Rotation } from "../rotations/rotation.ts";
import {
  type Attention,
  attentionIn,
  expertPrefix,
  expertsIn,
  expertSites,
  linearsOf,
  madeBy,
  type Product,
  r4Sites,
  readersOf,
  type SequenceMixer,
  type Site,
  withExpertSites,
  writersOf,
} from "../sites.ts";
import { foldOnDevice } from "./folding.ts";
import { outputPlace, outputTransform } from "./output_balance.ts";
import { centring, hadamardTransform, rotationTransform } from "./rotation_transform.ts";
import type { Transform } from "./transform.ts";

/**
 * Changes to a block that leave its function as it is, collected before any weight is touched. Each method adds one
 * change with all that undoes it.
 */
export class FoldPlan {
  /** With `expertSites` in the place of one that feeds experts, which all get the same changes. */
  readonly sites: readonly Site[];
  /** For each linear layer, in the order in which they apply. */
  readonly folds: Record<string, { inputs: Transform[]; outputs: Transform[]; columns?: NdArray; rows?: NdArray }>;
  /** What runs at inference: before a site, at a place in attention, or after a layer. */
  readonly online: Record<string, Transform> = {};

  readonly decoder: Decoder;
  readonly #model: Model;
  readonly #prefix: string;
  readonly #experts: { readonly count: number; readonly linears: readonly string[] };

  /** `tensors` are the block's, without the weights of its linear layers. */
  private constructor(model: Model, layer: number, readonly tensors: Record<string, NdArray>) {
    [this.decoder, this.#model, this.#prefix] = [model.decoder, model, `blocks.${layer}.`];
    this.sites = withExpertSites(sitesOf(model.decoder, layer));
    const routed = expertsIn(sitesOf(model.decoder, layer));
    this.#experts = { count: routed?.experts.count ?? 0, linears: routed ? linearsOf(...expertSites(routed)) : [] };
    this.folds = Object.fromEntries(
      this.sites.flatMap(readersOf).map((linear) => [linear, { inputs: [], outputs: [] }]),
    );
  }

  /** An empty plan for a block. */
  static async of(model: Model, layer: number): Promise<FoldPlan> {
    const weights = sitesOf(model.decoder, layer).flatMap(readersOf).map((linear) => `${linear}.weight`);
    const wanted = (name: string): boolean => !weights.includes(name) && !name.startsWith(expertPrefix());
    return new FoldPlan(model, layer, await readGroup(model, `blocks.${layer}.`, wanted));
  }

  /** Moves the gain and bias of each norm of the stream into the layers that read it. */
  absorbNorms(): void {
    // Two branches may share a norm.
    const given = { ...this.tensors };
    for (const site of madeBy("norm", this.sites)) {
      const [gain, bias] = [`${site.producer.name}.gain`, `${site.producer.name}.bias`];
      this.changeInput(site, { scale: given[gain], shift: given[bias] });
      delete this.tensors[gain];
      delete this.tensors[bias];
    }
  }

  /** R1: turns the residual stream. The norms must have been absorbed. */
  rotateStream(rotation: Rotation): void {
    const [reading, writing] = [rotationTransform(rotation), streamWriting(this.decoder, rotation)];
    for (const site of madeBy("norm", this.sites)) this.changeInput(site, reading);
    for (const linear of writersOf(this.sites)) this.folds[linear].outputs.push(...writing);
  }

  /** R1 where the stream cannot turn: at inference, on each branch's input. It follows the gains, which damp outliers. */
  rotateInputs(rotation: Rotation): void {
    const turn = rotationTransform(rotation);
    for (const site of madeBy("norm", this.sites)) this.changeInput(site, this.online[site.name] = turn);
  }

  /** R2: turns each head of V, and turns it back after attention. */
  async rotateValues(site: Site<Attention>, rotation: Rotation): Promise<void> {
    const { data, shape } = toF32(await denseRotation(rotation));
    const mix = { data, shape: [1, ...shape] };
    this.changeProducer(site, { mix });
    this.changeInput(site, { mix });
  }

  /** R3: one Hadamard transform on queries and keys after RoPE, which leaves their products as they are. */
  hadamardOnKeys(): void {
    const attention = attentionIn(this.sites)?.producer;
    if (!attention) return;
    const hadamard = hadamardTransform(attention.headSize);
    if (attention.borrows === undefined) this.online.key = hadamard;
    this.online.query = hadamard;
  }

  /** For values into which nothing folds: one Hadamard transform before the cache, and its inverse after attention. */
  hadamardOnValues({ producer: { headSize, borrows } }: Site<Attention>): void {
    const hadamard = hadamardTransform(headSize);
    if (borrows === undefined) this.online.value = hadamard;
    this.online.attended = { core: toF32(transpose(toF64(hadamard.core!))) };
  }

  /**
   * With `random`, R4: random signs and a Hadamard transform on each of `r4Sites`. Any `diagonalOf` multiplies it first.
   * Both diagonals go into the producer where they fold; elsewhere there are only R4's signs to carry the other.
   */
  hadamardOnProducts(
    random?: Random,
    diagonalOf?: (site: Site) => NdArray | undefined,
    sites = r4Sites(this.sites),
  ): void {
    for (const site of sites) {
      const [{ width, folds }, diagonal] = [site, diagonalOf?.(site)];
      if (!random && !(diagonal && folds)) continue;
      const signs = random?.signs(width) ?? new Float32Array(width).fill(1);
      const [scale, inverse] = [1, -1].map((power) => ({
        data: signs.map((sign, i) => sign * (diagonal?.data[i] ?? 1) ** power),
        shape: [width],
      }));
      const hadamard = random && hadamardTransform(width);
      if (folds) this.changeProducer(site, { scale });
      if (hadamard) this.online[site.name] = folds ? hadamard : { scale, ...hadamard };
      this.changeInput(site, { scale: inverse, ...hadamard });
    }
  }

  /** Puts an MLP's units in another `order`, after every other change to them. Nothing may transform them at inference. */
  reorderUnits(site: Site<Product>, order: NdArray): void {
    const { activated, factor } = site.producer;
    for (const linear of factor ? [activated, factor] : [activated]) this.folds[linear].rows = order;
    for (const linear of readersOf(site)) this.folds[linear].columns = order;
  }

  /** Balances and mixes a layer's outputs, after every other change to them. */
  balanceOutputs(linear: string, scale: NdArray): void {
    this.folds[linear].outputs.push(outputTransform(scale));
    this.online[outputPlace(linear)] = { scale: { ...scale, data: scale.data.map((value) => 1 / value) } };
  }

  /** Has the layer that a mixer's site `folds` into apply a transform of that site. */
  changeProducer(site: Site<SequenceMixer>, transform: Transform): void {
    this.folds[site.folds!.into].outputs.push(transform);
  }

  /** Adds a change of a site's input, given by its way back as in `Folds.inputs`, to every layer that reads it. */
  changeInput(site: Site, back: Transform): void {
    for (const linear of readersOf(site)) this.folds[linear].inputs.push(back);
  }

  /** Makes the changes, and returns the new tensors but the experts'. The weights stay on the device until `held` ends. */
  async apply(backend: Backend, held: DisposableStack): Promise<Record<string, NdArray | Tensor>> {
    const shapes = underPrefix(this.#prefix, Object.fromEntries(this.#model.shapes));
    const changed: Record<string, NdArray | Tensor> = { ...this.tensors };
    for (const linear of Object.keys(this.folds).filter((linear) => !this.#experts.linears.includes(linear))) {
      const layer = await this.#fold(backend, "", linear);
      held.use(layer.weight);
      Object.assign(changed, withPrefix(`${linear}.`, layer));
    }
    // The model's order comes first, since a stored block's hash depends on it.
    const kept = Object.keys(shapes).filter((name) => name in changed);
    const tensors = { ...Object.fromEntries(kept.map((name) => [name, changed[name]])), ...changed };
    for (const [place, transform] of Object.entries(this.online)) {
      Object.assign(tensors, withPrefix(`online.${place}.`, { ...transform }));
    }
    return tensors;
  }

  /** The shapes of what `applyToExperts` gives. A shift of its input gives a layer a bias. */
  expertShapes(): Record<string, readonly number[]> {
    const { count, linears } = this.#experts;
    return Object.fromEntries(
      range(count).flatMap((expert) =>
        linears.flatMap((linear) => {
          const name = expertPrefix(expert) + linear;
          const shape = this.#model.shapes.get(`${this.#prefix}${name}.weight`)!;
          const biased = this.folds[linear].inputs.some(({ shift }) => shift);
          return [[`${name}.weight`, shape], ...biased ? [[`${name}.bias`, [shape[0]]]] : []];
        })
      ),
    );
  }

  /** The experts' new tensors. Each lives until the next is asked for. */
  async *applyToExperts(backend: Backend): AsyncGenerator<[name: string, tensor: NdArray | Tensor]> {
    for (const prefix of range(this.#experts.count).map(expertPrefix)) {
      for (const linear of this.#experts.linears) {
        const layer = await this.#fold(backend, prefix, linear);
        using _weight = layer.weight;
        yield* Object.entries(withPrefix<NdArray | Tensor>(`${prefix}${linear}.`, layer));
      }
    }
  }

  async #fold(backend: Backend, prefix: string, linear: string): ReturnType<typeof foldOnDevice> {
    const [model, name] = [this.#model, `${this.#prefix}${prefix}${linear}.weight`];
    using given = await adoptRows(backend, model.shapes.get(name)!, (rows) => model.read(name, rows));
    return await foldOnDevice(backend, given, this.tensors[`${linear}.bias`], this.folds[linear]);
  }
}

/** What R1 does to whatever writes to the stream. On a centred stream, LayerNorm is RMSNorm, which commutes with R1. */
export function streamWriting(decoder: Decoder, rotation: Rotation): Transform[] {
  return [...(decoder.norm === "layer" ? [centring(decoder.hidden)] : []), rotationTransform(rotation)];
}
