import { underPrefix } from "../base/records.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Block } from "./block.ts";
import { sitesOf } from "./decoder.ts";
import { activate, attend, type Heads } from "./mixers.ts";
import { bareNorm, withGain } from "./norm.ts";
import { mixRoughly, ROUGH_INPUT } from "./rough.ts";
import { quantizerAt } from "./scheme.ts";
import { type Producer, rangeWidth, type Site } from "./sites.ts";
import { applyTransform } from "./transforms/transform.ts";

/** The residual stream `[tokens, hidden]` and the input of the next site, transformed but not yet quantized. */
export interface State {
  readonly stream: Operand;
  readonly input: Operand;
}

/** The values that a pass met. They cost nothing unless a graph returns them. */
export interface Seen {
  /** By site, its state, and its `bare` input: before a norm's gain, and before the run-time transform. */
  readonly sites: Record<string, State & { readonly bare: Operand }>;
  /** By linear layer. */
  readonly outputs: Record<string, Operand>;
  heads?: Heads;
}

/** The one forward pass of a decoder block, as a whole or from one site to the next. */
export class BlockPass {
  readonly sites: readonly Site[];
  readonly seen: Seen = { sites: {}, outputs: {} };
  readonly #graph: Graph;
  readonly #block: Block;
  readonly #rounded = new Map<Operand, Operand>();
  readonly #mixed = new Map<Operand, Operand>();

  constructor(graph: Graph, block: Block) {
    this.#graph = graph;
    this.#block = block;
    this.sites = sitesOf(block.decoder, block.layer);
  }

  /** The stream after the whole block. */
  run(stream: Operand): Operand {
    return this.sites.reduce((state, site) => this.advance(site, state), this.reach(this.sites[0], stream)).stream;
  }

  /** The state at `site`, from the stream as its branch finds it. */
  reach(site: Site, stream: Operand): State {
    const before = this.sites[this.sites.findIndex(({ name }) => name === site.name) - 1];
    return site.producer.kind === "norm" ? this.#enter(site, stream) : this.advance(before, this.reach(before, stream));
  }

  /** From `site`, through the layers that read it, to the next site. After the last, `input` is the stream. */
  advance(site: Site, { stream, input }: State): State {
    const project = (linear: string): Operand => this.project(site, linear, input);
    if (site.feeds === "stream") stream = this.#graph.add(stream, project(site.linears[0].name));
    const next = this.sites.at(this.sites.findIndex(({ name }) => name === site.name) + 1);
    return next ? this.#enter(next, stream, project) : { stream, input: stream };
  }

  /** A site's input after its quantizer. */
  round(site: Site, input: Operand): Operand {
    const [graph, { scheme }] = [this.#graph, this.#block];
    if (!scheme.activations) return input;
    if (!this.#rounded.has(input)) {
      const vectors = rangeWidth(site) < site.width ? graph.reshape(input, [-1, rangeWidth(site)]) : input;
      this.#rounded.set(input, graph.reshape(graph.quantize(vectors, quantizerAt(site, scheme)), [-1, site.width]));
    }
    return this.#rounded.get(input)!;
  }

  /** One of a site's layers on its quantized input. */
  project(site: Site, linear: string, input: Operand): Operand {
    const [graph, { weights, scheme }] = [this.#graph, this.#block];
    const { weight, codes, scales, bias } = underPrefix(`${linear}.`, weights);
    const product = codes
      ? graph.integerMatmul(input, codes, scales, quantizerAt(site, scheme))
      : this.#roughProduct(linear, this.round(site, input)) ??
        graph.matmul(this.round(site, input), weight, { transposeB: true });
    return this.seen.outputs[linear] = bias ? graph.add(product, bias) : product;
  }

  /** The product with a layer's `roughWeights`, if it has them. */
  #roughProduct(linear: string, x: Operand): Operand | undefined {
    const [rough, mixed] = ["rough", "mixed"].map((kind) => underPrefix(`${linear}.${kind}.`, this.#block.weights));
    const { codes, scales } = mixed.codes ? mixed : rough;
    if (mixed.codes) x = this.#mixed.getOrInsertComputed(x, (x) => mixRoughly(this.#graph, x));
    return codes && this.#graph.integerMatmul(x, codes, scales, ROUGH_INPUT);
  }

  /** Makes a site's input. `project` gives the outputs of the layers before it, which the first site does not have. */
  #enter({ name, producer }: Site, stream: Operand, project?: (linear: string) => Operand): State {
    const [graph, { weights }] = [this.#graph, this.#block];
    const bare = this.#produce(producer, stream, project!);
    const plain = producer.kind === "norm" ? withGain(graph, bare, underPrefix(`${producer.name}.`, weights)) : bare;
    const input = applyTransform(graph, plain, underPrefix(`online.${name}.`, weights));
    this.seen.sites[name] = { stream, input, bare };
    return { stream, input };
  }

  #produce(producer: Producer, stream: Operand, project: (linear: string) => Operand): Operand {
    switch (producer.kind) {
      case "norm":
        return bareNorm(this.#graph, this.#block.decoder, stream);
      case "attention":
        return (this.seen.heads = attend(this.#graph, producer, project, this.#block)).output;
      case "product":
        return activate(this.#graph, producer, project);
    }
  }
}
