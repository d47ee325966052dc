import { underPrefix } from "../base/records.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Block, RecurrentState } from "./block.ts";
import { joinStream, partWidths, sharedKvPart, splitStream, type StreamParts } from "./carried.ts";
import { canRotateStream, sitesOf } from "./decoder.ts";
import { runDeltaNet } from "./delta_net.ts";
import { endBranch } from "./endings.ts";
import { EXPERT_POOL, type ExpertPass, type ExpertPool } from "./expert_pool.ts";
import { roundActivations } from "./grids/floats.ts";
import { activate, attend, type Heads } from "./mixers.ts";
import { bareNorm, withGain } from "./norm.ts";
import { blockHadamard, INT8_INPUT } from "./int8.ts";
import { quantizerAt } from "./scheme.ts";
import { endsBranch, expertSites, linearsOf, type Producer, rangeWidth, type Site } from "./sites.ts";
import { undoOutputTransform } from "./transforms/output_balance.ts";
import { applyTransform } from "./transforms/transform.ts";

/** The residual stream, with any columns of `carried.ts`, and the input of the next site, transformed but not yet quantized. */
export interface State {
  readonly stream: Operand;
  readonly input: Operand;
}

/** The values that a pass met. They cost nothing unless a graph returns them. */
export interface Seen {
  /** By site, the residual `stream` alone, its `input`, and its `bare` input: before a norm's gain, and before the run-time transform. */
  readonly sites: Record<string, State & { readonly bare: Operand }>;
  /** By linear layer. */
  readonly outputs: Record<string, Operand>;
  /** By the last site of each branch, what that adds to the stream. */
  readonly written: Record<string, Operand>;
  heads?: Heads;
  /** What a delta net remembers afterwards. */
  memory?: RecurrentState;
}

/** The one forward pass of a decoder block, as a whole or from one site to the next. */
export class BlockPass {
  readonly sites: readonly Site[];
  readonly seen: Seen = { sites: {}, outputs: {}, written: {} };
  readonly #graph: Graph;
  readonly #block: Block;
  readonly #rounded = new Map<Operand, Operand>();
  readonly #mixed = new Map<Operand, Operand>();
  readonly #parts = new Map<Operand, StreamParts>();

  constructor(graph: Graph, block: Block) {
    this.#graph = graph;
    this.#block = block;
    this.sites = sitesOf(block.decoder, block.layer);
  }

  /** The stream after the whole block. */
  run(stream: Operand): Operand {
    return this.sites.reduce((state, site) => this.advance(site, state), this.stateAt(this.sites[0], stream)).stream;
  }

  /** The state at `site`, from the stream as its branch finds it. */
  stateAt(site: Site, stream: Operand): State {
    const before = this.sites[this.#indexOf(site) - 1];
    return site.producer.kind === "norm"
      ? this.#enter(site, stream)
      : this.advance(before, this.stateAt(before, stream));
  }

  /** From `site`, through the layers that read it, to the next site. After the last, `input` is the stream. */
  advance(site: Site, { stream, input }: State): State {
    if (endsBranch(site)) stream = this.#end(site, { stream, input });
    const next = this.sites.at(this.#indexOf(site) + 1);
    return next ? this.#enter(next, stream, (linear) => this.project(site, linear, input)) : { stream, input: stream };
  }

  /** The logits `[tokens, experts]` of the router at a site that feeds experts. */
  routerLogits(site: Site, { stream, input }: State): Operand {
    const [graph, { decoder, weights }] = [this.#graph, this.#block];
    const { router: { name }, routerApart } = site.experts!;
    if (!routerApart) return this.project(site, name, input);
    const bare = bareNorm(graph, decoder, this.#partsAt(site, stream).residual);
    const gain = graph.mul(weights[`${name}.gain`], site.width ** -0.5);
    return graph.matmul(graph.mul(bare, gain), weights[`${name}.weight`], { transposeB: true });
  }

  /** The input of the second of `expertSites`, for some `rows` of the first's. The block has that expert's weights. */
  expertProduct(site: Site, rows: Operand): Operand {
    const [first, second] = expertSites(site);
    const product = activate(this.#graph, second.producer, (linear) => this.project(first, linear, rows));
    return this.#transform(second, product);
  }

  /** What a rotation turns at a site that the pass has met. A norm's gain comes first only where it stays out of the weights. */
  rotatedInput({ name }: Site): Operand {
    return this.seen.sites[name][canRotateStream(this.#block.decoder) ? "bare" : "input"];
  }

  /** A site's input after its quantizer. */
  round(site: Site, input: Operand): Operand {
    const [graph, { scheme, weights }] = [this.#graph, this.#block];
    if (!scheme.activations) return input;
    return this.#rounded.getOrInsertComputed(input, () => {
      if (scheme.floats) {
        return roundActivations(graph, input, scheme.floats, weights[`${linearsOf(site)[0]}.inputScale`]);
      }
      const vectors = rangeWidth(site) < site.width ? graph.reshape(input, [-1, rangeWidth(site)]) : input;
      return graph.reshape(graph.quantize(vectors, quantizerAt(site, scheme)), [-1, site.width]);
    });
  }

  /** One of a site's layers on its input, which is quantized unless the layer is not. */
  project(site: Site, linear: string, input: Operand): Operand {
    const [graph, { weights, scheme }] = [this.#graph, this.#block];
    const { weight, codes, scales, bias } = underPrefix(`${linear}.`, weights);
    const product = site.unquantized?.some(({ name }) => name === linear)
      ? graph.matmul(input, weight, { transposeB: true })
      : codes
      ? graph.integerMatmul(input, codes, scales, quantizerAt(site, scheme))
      : this.#int8Product(linear, this.round(site, input)) ??
        graph.matmul(this.round(site, input), weight, { transposeB: true });
    return this.seen.outputs[linear] = undoOutputTransform(
      graph,
      weights,
      linear,
      bias ? graph.add(product, bias) : product,
    );
  }

  /** The product with a layer's `int8Weights`, if it has them. */
  #int8Product(linear: string, x: Operand): Operand | undefined {
    const [int8, mixed] = ["int8", "int8Hadamard"].map((kind) =>
      underPrefix(`${linear}.${kind}.`, this.#block.weights)
    );
    const { codes, scales } = mixed.codes ? mixed : int8;
    if (mixed.codes) x = this.#mixed.getOrInsertComputed(x, (x) => blockHadamard(this.#graph, x));
    return codes && this.#graph.integerMatmul(x, codes, scales, INT8_INPUT);
  }

  /** The stream after the branch that `site` ends. */
  #end(site: Site, state: State): Operand {
    const [graph, block, { decoder, layer }] = [this.#graph, this.#block, this.#block];
    const output = site.experts ? this.#mixExperts(site, state) : this.project(site, site.linears[0].name, state.input);
    const { parts, written } = endBranch(graph, block, site.ending ?? {}, this.#partsAt(site, state.stream), output);
    this.seen.written[site.name] = written;
    if (site.producer.kind === "attention" && site.producer.lends) {
      // A pass that starts at this site has not made the keys and values.
      if (!this.seen.heads) this.stateAt(site, state.stream);
      const { key, value } = this.seen.heads!.stored;
      parts[sharedKvPart(layer)] = graph.reshape(graph.concat([key, value], 1), [key.shape[0], -1]);
    }
    const stream = joinStream(graph, parts, partWidths(decoder, layer, this.#indexOf(site) + 1));
    this.#parts.set(stream, parts);
    return stream;
  }

  #mixExperts(site: Site, state: State): Operand {
    const block = this.#block;
    const { router, routerApart, product } = site.experts!;
    const pool = block.weights[EXPERT_POOL] as ExpertPool;
    const throughExpert: ExpertPass = (graph, weights, rows) => {
      const pass = new BlockPass(graph, { ...block, weights: { ...block.weights, ...weights } });
      return pass.project(product, product.linears[0].name, pass.expertProduct(site, rows));
    };
    return this.#graph.call(
      ([input, logits, scales]) => pool.mix(input, { logits, ...(scales && { scales }) }, throughExpert),
      [state.input, this.routerLogits(site, state), ...routerApart ? [block.weights[`${router.name}.scales`]] : []],
      state.input.shape,
    );
  }

  /** Makes a site's input. `project` gives the outputs of the layers before it, which the first site does not have. */
  #enter(site: Site, stream: Operand, project?: (linear: string) => Operand): State {
    const [graph, { weights }, { producer }] = [this.#graph, this.#block, site];
    const parts = this.#partsAt(site, stream);
    const bare = this.#produce(producer, parts, project!);
    const plain = producer.kind === "norm" ? withGain(graph, bare, underPrefix(`${producer.name}.`, weights)) : bare;
    const input = this.#transform(site, plain);
    this.seen.sites[site.name] = { stream: parts.residual, input, bare };
    return { stream, input };
  }

  #produce(producer: Producer, parts: StreamParts, project: (linear: string) => Operand): Operand {
    const [graph, block] = [this.#graph, this.#block];
    switch (producer.kind) {
      case "norm":
        return producer.skipped ? parts.residual : bareNorm(graph, block.decoder, parts.residual);
      case "attention": {
        const borrowed = producer.borrows === undefined ? undefined : parts[sharedKvPart(producer.borrows)];
        return (this.seen.heads = attend(graph, producer, project, block, borrowed)).output;
      }
      case "product":
        return activate(graph, producer, project);
      case "delta": {
        const { output, memory } = runDeltaNet(graph, producer, project, block);
        this.seen.memory = memory;
        return output;
      }
    }
  }

  #transform({ name }: Site, x: Operand): Operand {
    return applyTransform(this.#graph, x, underPrefix(`online.${name}.`, this.#block.weights));
  }

  #partsAt(site: Site, stream: Operand): StreamParts {
    const { decoder, layer } = this.#block;
    return this.#parts.getOrInsertComputed(
      stream,
      () => splitStream(this.#graph, stream, partWidths(decoder, layer, this.#indexOf(site))),
    );
  }

  #indexOf(site: Site): number {
    return this.sites.findIndex(({ name }) => name === site.name);
  }
}
