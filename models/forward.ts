import { underPrefix } from "../base/records.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Tensor } from "../kernels/tensor.ts";
import type { Block } from "./block.ts";
import { joinStream, partWidths, sharedKvPart, splitStream, type StreamParts } from "./carried.ts";
import { canRotateStream, sitesOf } from "./decoder.ts";
import { endBranch } from "./endings.ts";
import {
  expertGradients,
  type ExpertObserver,
  type ExpertPass,
  type KnownRouting,
  runExperts,
} from "./expert_layer.ts";
import { EXPERT_POOL, type ExpertPool } from "./expert_pool.ts";
import { roundActivations } from "./grids/activations.ts";
import { blockHadamard, INT8_INPUT } from "./int8.ts";
import type { Heads, MixerContext, RecurrentState } from "./mixers/mixer.ts";
import { mixerKind } from "./mixers/registry.ts";
import { bareNorm, namedNorm, withGain } from "./norm.ts";
import { route, type Routing } from "./routing.ts";
import { groupSizeAt, quantizerAt, quantizesSite } from "./scheme.ts";
import { endsBranch, expertSites, linearsOf, type Mixer, readersOf, type Site } from "./sites.ts";
import { undoOutputTransform } from "./transforms/output_balance.ts";
import { applyTransform } from "./transforms/transform.ts";

/** Where a pass stands at a site. */
export interface State {
  /** The residual stream, with any further columns that `carried.ts` describes. */
  readonly stream: Operand;
  /** The site's input, after its run-time transform and before its quantizer. */
  readonly input: Operand;
}

/** The activations at one site. */
export interface SiteActivations {
  /** The residual stream, without any further columns. */
  readonly stream: Operand;
  /** The site's input, after its run-time transform and before its quantizer. */
  readonly input: Operand;
  /** The same input before a norm's gain and before the run-time transform. */
  readonly bare: Operand;
}

/**
 * The intermediate values of a pass, as forward hooks would see them. They cost nothing unless a graph returns them.
 */
export interface Activations {
  /** By the name of each site. */
  readonly sites: Record<string, SiteActivations>;
  /** The output of each linear layer, by its name. */
  readonly outputs: Record<string, Operand>;
  /** What each branch adds to the residual stream, by the name of its last site. */
  readonly written: Record<string, Operand>;
  /** The queries, keys and values of attention. */
  heads?: Heads;
  /** In latent attention, what the KV quantizer gets in the place of the values. */
  latent?: Operand;
  /** The state of a recurrent mixer after these tokens. */
  recurrentState?: RecurrentState;
}

/**
 * The forward pass of a decoder block, which adds its operations to a graph. It runs the whole block, or goes from one
 * site to the next. Inference, calibration, the backward pass and the ONNX export all use it.
 */
export class BlockPass {
  readonly sites: readonly Site[];
  readonly seen: Activations = { sites: {}, outputs: {}, written: {} };
  readonly #graph: Graph;
  readonly #block: Block;
  readonly #expertObserver: ExpertObserver | undefined;
  // Several layers read one input. These caches keep what they share from being added to the graph twice.
  readonly #quantizedInputs = new Map<Operand, Operand>();
  readonly #hadamardInputs = new Map<Operand, Operand>();
  readonly #streamParts = new Map<Operand, StreamParts>();
  readonly #linearOutputs = new Map<Operand, Map<string, Operand>>();
  /** The inputs of the sites that the pass has been through, by the stream that their branch read and by their name. */
  readonly #siteInputs = new Map<Operand, Map<string, Operand>>();

  /** If the graph is later differentiated, `expertObserver` is shown the gradients inside the block's experts. */
  constructor(graph: Graph, block: Block, expertObserver?: ExpertObserver) {
    this.#graph = graph;
    this.#block = block;
    this.#expertObserver = expertObserver;
    this.sites = sitesOf(block.decoder, block.layer);
  }

  /** Takes the stream through the whole block. */
  run(stream: Operand): Operand {
    const last = this.sites.at(-1)!;
    return this.advance(last, this.runTo(last, stream)).stream;
  }

  /** Takes the stream from the start of the block to `site`. */
  runTo(site: Site, stream: Operand): State {
    let state = this.stateAt(this.sites[0], stream);
    for (const earlier of this.sites.slice(0, this.#indexOf(site))) state = this.advance(earlier, state);
    return state;
  }

  /** The state at `site`, given the stream at the start of that site's branch. */
  stateAt(site: Site, stream: Operand): State {
    if (site.producer.kind === "norm") return this.#enter(site, stream);
    const previous = this.sites[this.#indexOf(site) - 1];
    return this.advance(previous, this.stateAt(previous, stream));
  }

  /** Goes from `site` through the layers that read it to the next site. After the last site, `input` is the stream. */
  advance(site: Site, state: State): State {
    this.#inputsAt(state.stream).set(site.name, state.input);
    const stream = endsBranch(site) ? this.#endBranch(site, state) : state.stream;
    const next = this.sites.at(this.#indexOf(site) + 1);
    if (!next) return { stream, input: stream };
    return this.#enter(next, stream);
  }

  /** What the router decides at a site that feeds experts. */
  routing(site: Site, state: State): Routing {
    const { weights, chosenExperts } = this.#block;
    const { selectionBias, scales } = underPrefix(`${site.experts!.router.name}.`, weights);
    const router = { logits: this.#routerLogits(site, state), selectionBias, scales };
    return route(this.#graph, site.experts!, router, chosenExperts?.onDevice);
  }

  #routerLogits(site: Site, { stream, input }: State): Operand {
    const graph = this.#graph;
    const { decoder, weights } = this.#block;
    const { router, routerHasNorm } = site.experts!;
    if (!routerHasNorm) return this.project(site, router.name, input);
    const normed = bareNorm(graph, decoder, this.#partsAt(site, stream).residual);
    const gain = graph.mul(weights[`${router.name}.gain`], site.width ** -0.5);
    return graph.matmul(graph.mul(normed, gain), weights[`${router.name}.weight`], { transposeB: true });
  }

  /**
   * The input of an expert's down projection, for some `rows` of the expert's input. The block must hold its weights.
   */
  expertProduct(site: Site, rows: Operand): Operand {
    const [inputSite, productSite] = expertSites(site);
    const product = this.#mix(productSite.producer, (linear) => this.project(inputSite, linear, rows));
    return this.#transform(productSite.name, product);
  }

  /**
   * The activations that a rotation acts on, at a site that the pass has been through. They come before the norm's gain
   * if the gain is folded into the weights, and otherwise after it.
   */
  rotatedInput({ name }: Site): Operand {
    const { bare, input } = this.seen.sites[name];
    return canRotateStream(this.#block.decoder) ? bare : input;
  }

  /** Applies the activation quantizer to a site's input, if the scheme has one. */
  round(site: Site, input: Operand): Operand {
    const graph = this.#graph;
    const { scheme, weights } = this.#block;
    if (!quantizesSite(site, scheme)) return input;
    return this.#quantizedInputs.getOrInsertComputed(input, () => {
      if (scheme.floats) {
        return roundActivations(graph, input, scheme.floats, weights[`${linearsOf(site)[0]}.inputScale`]);
      }
      const groupSize = groupSizeAt(site, scheme);
      const vectors = groupSize < site.width ? graph.reshape(input, [-1, groupSize]) : input;
      return graph.reshape(graph.quantize(vectors, quantizerAt(site, scheme)), [-1, site.width]);
    });
  }

  /** Applies one of the linear layers that read a site, with the site's quantizer and the layer's bias. */
  project(site: Site, linear: string, input: Operand): Operand {
    const graph = this.#graph;
    const { weights } = this.#block;
    const product = this.#multiply(site, linear, input);
    const bias = weights[`${linear}.bias`];
    const output = undoOutputTransform(graph, weights, linear, bias ? graph.add(product, bias) : product);
    this.seen.outputs[linear] = output;
    return output;
  }

  /** The product of an input with a layer's weight, in whichever form the block holds that weight. */
  #multiply(site: Site, linear: string, input: Operand): Operand {
    const graph = this.#graph;
    const { weights, scheme } = this.#block;
    const { weight, codes, scales } = underPrefix(`${linear}.`, weights);
    const isUnquantized = site.unquantized?.some(({ name }) => name === linear);
    if (isUnquantized) return graph.matmul(input, weight, { transposeB: true });
    if (codes) return graph.integerMatmul(input, codes, scales, quantizerAt(site, scheme));

    const x = this.round(site, input);
    const int8Hadamard = underPrefix(`${linear}.int8Hadamard.`, weights);
    if (int8Hadamard.codes) {
      const transformed = this.#hadamardInputs.getOrInsertComputed(x, () => blockHadamard(graph, x));
      return graph.integerMatmul(transformed, int8Hadamard.codes, int8Hadamard.scales, INT8_INPUT);
    }
    const int8 = underPrefix(`${linear}.int8.`, weights);
    if (int8.codes) return graph.integerMatmul(x, int8.codes, int8.scales, INT8_INPUT);
    const isNormed = site.producer.kind === "norm" && !site.producer.skipped;
    return graph.matmul(x, weight, { transposeB: true, mixing: isNormed ? this.#block.mixing : undefined });
  }

  /** The stream after the branch whose last site is `site`. */
  #endBranch(site: Site, state: State): Operand {
    const graph = this.#graph;
    const { decoder, layer } = this.#block;
    const output = site.experts ? this.#experts(site, state) : this.project(site, site.linears[0].name, state.input);
    const before = this.#partsAt(site, state.stream);
    const { parts, written } = endBranch(graph, this.#block, site.ending ?? {}, before, output);
    this.seen.written[site.name] = written;
    if (site.producer.kind === "attention" && site.producer.exportsKv) {
      // A pass that started at this site has not computed the keys and values that later blocks share.
      if (!this.seen.heads) this.stateAt(site, state.stream);
      const { key, value } = this.seen.heads!.stored;
      parts[sharedKvPart(layer)] = graph.reshape(graph.concat([key, value], 1), [key.shape[0], -1]);
    }
    const stream = joinStream(graph, parts, partWidths(decoder, layer, this.#indexOf(site) + 1));
    this.#streamParts.set(stream, parts);
    return stream;
  }

  /**
   * The output of a mixture of experts. The host schedules the experts, so they are a call with a backward function of
   * its own.
   */
  #experts(site: Site, state: State): Operand {
    const block = this.#block;
    const pool = block.weights[EXPERT_POOL] as ExpertPool;
    const pass = expertPassOf(block, site);
    const { chosen, shares } = this.routing(site, state);
    const known = async ([shares, chosen]: readonly Tensor[]): Promise<KnownRouting> => (
      { shares, chosen: block.chosenExperts?.onHost ?? await pool.backend.download(chosen) }
    );
    return this.#graph.call(
      async ([input, ...routing]) => await runExperts(pool, pass, input, await known(routing)),
      [state.input, shares, chosen],
      state.input.shape,
      {
        operandCount: 2,
        routine: async ([gradient, input, ...routing]) =>
          await expertGradients(pool, pass, input, await known(routing), gradient, this.#expertObserver),
      },
    );
  }

  /** Computes a site's input. `stream` is the stream at the start of that site's branch. */
  #enter(site: Site, stream: Operand): State {
    const { producer } = site;
    const { decoder, weights, scheme } = this.#block;
    const parts = this.#partsAt(site, stream);
    let bare: Operand;
    let gained: Operand;
    if (producer.kind === "norm") {
      bare = producer.skipped ? parts.residual : bareNorm(this.#graph, decoder, parts.residual);
      gained = withGain(this.#graph, bare, underPrefix(`${producer.name}.`, weights));
    } else {
      bare = gained = this.#mix(producer, (linear) => this.#outputOf(linear, stream), parts);
    }
    let input = this.#transform(site.name, gained);
    if (site.isCached) {
      this.seen.latent = input;
      if (scheme.kv) input = this.#graph.quantize(input, scheme.kv);
    }
    this.seen.sites[site.name] = { stream: parts.residual, input, bare };
    this.#inputsAt(stream).set(site.name, input);
    return { stream, input };
  }

  /**
   * The output of a linear layer in the branch that reads `stream`. If the pass started after that layer's site, the
   * site's input is computed again.
   */
  #outputOf(linear: string, stream: Operand): Operand {
    const site = this.sites.find((site) => readersOf(site).includes(linear))!;
    const input = this.#inputsAt(stream).get(site.name) ?? this.stateAt(site, stream).input;
    const outputs = this.#linearOutputs.getOrInsertComputed(input, () => new Map());
    return outputs.getOrInsertComputed(linear, () => this.project(site, linear, input));
  }

  #inputsAt(stream: Operand): Map<string, Operand> {
    return this.#siteInputs.getOrInsertComputed(stream, () => new Map());
  }

  /** Runs a mixer on the outputs of the layers that `project` gives. */
  #mix(mixer: Mixer, project: MixerContext["project"], parts: StreamParts = {}): Operand {
    const graph = this.#graph;
    const block = this.#block;
    const { output, ...seen } = mixerKind(mixer.kind).run(graph, mixer, {
      ...block,
      project,
      bareNorm: (x) => bareNorm(graph, block.decoder, x),
      namedNorm: (name, x) => namedNorm(graph, block, name, x),
      transform: (place, x) => this.#transform(place, x),
      kvQuantizer: block.scheme.kv,
      sharedKv: (layer) => parts[sharedKvPart(layer)],
    });
    Object.assign(this.seen, seen);
    return output;
  }

  /** Applies the run-time transform of a site or another place, such as R4, if the block has one. */
  #transform(place: string, x: Operand): Operand {
    return applyTransform(this.#graph, x, underPrefix(`online.${place}.`, this.#block.weights));
  }

  #partsAt(site: Site, stream: Operand): StreamParts {
    const { decoder, layer } = this.#block;
    return this.#streamParts.getOrInsertComputed(
      stream,
      () => splitStream(this.#graph, stream, partWidths(decoder, layer, this.#indexOf(site))),
    );
  }

  #indexOf(site: Site): number {
    return this.sites.findIndex(({ name }) => name === site.name);
  }
}

/**
 * The forward pass of one of the experts that `site` feeds. It is an ordinary MLP in a block that holds its weights.
 */
function expertPassOf(block: Block, site: Site): ExpertPass {
  const [inputSite, productSite] = expertSites(site);
  const [down] = linearsOf(productSite);
  return (graph, weights, rows) => {
    const pass = new BlockPass(graph, { ...block, weights: { ...block.weights, ...weights } });
    const product = pass.expertProduct(site, rows);
    const output = pass.project(productSite, down, product);
    const readers = linearsOf(inputSite).map((name) => [name, { input: rows, output: pass.seen.outputs[name] }]);
    return { output, linears: { ...Object.fromEntries(readers), [down]: { input: product, output } } };
  };
}
