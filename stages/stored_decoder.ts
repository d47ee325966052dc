/**
 * The stored form of a `Decoder`. It is hashed into the key of every result, written to a folded model's model.json,
 * and printed as the summary of the stage fold. On each line, the left is the name in the code, which may change, and
 * the right is the stored name, which may not. A new field must be absent in the families that do not need it, or
 * their stored results are lost.
 */
import type { Json } from "../formats/json.ts";
import { listForm, objectForm, type StoredForm, wordForm } from "../formats/stored_form.ts";
import type { Decoder, Rope } from "../models/decoder.ts";
import { ACTIVATION_FORM } from "../models/mixers/product.ts";
import { mixerKind } from "../models/mixers/registry.ts";
import type { Branch, Ending, Experts, Linear, Norm, Producer, Product, Site } from "../models/sites.ts";

const LONG_ROPE = objectForm<NonNullable<Rope["long"]>>({ after: "after", frequencies: "frequencies" });

const ROPE = objectForm<Rope>({ frequencies: "frequencies", amplitude: "amplitude", long: ["long", LONG_ROPE] });

const LINEAR = objectForm<Linear>({ name: "name", outputs: "outputs" });

const NORM = objectForm<Norm>({ kind: ["kind", wordForm({ norm: "norm" })], name: "name", skipped: "skipped" });

/** A mixer's own file says how it is stored. */
const PRODUCER: StoredForm<Producer> = {
  store(producer): Json {
    return producer.kind === "norm" ? NORM.store(producer) : mixerKind(producer.kind).form.store(producer);
  },
  load(stored): Producer {
    const { kind } = stored as Pick<Producer, "kind">;
    return kind === "norm" ? NORM.load(stored) : mixerKind(kind).form.load(stored);
  },
};

/** The experts' product is a site, and a site may have experts, so this refers to `SITE` only when it is called. */
const EXPERT_PRODUCT: StoredForm<Site<Product>> = {
  store: (site) => SITE.store(site),
  load: (stored) => SITE.load(stored) as Site<Product>,
};

const EXPERTS = objectForm<Experts>({
  count: "count",
  active: "active",
  scoring: ["scoring", wordForm({ sigmoid: "sigmoid" })],
  hasSelectionBias: "hasSelectionBias",
  groups: ["groups", objectForm<NonNullable<Experts["groups"]>>({ count: "count", active: "active" })],
  normalized: "normalized",
  scale: "scale",
  router: ["router", LINEAR],
  routerHasNorm: "routerApart",
  readers: ["readers", listForm(LINEAR)],
  product: ["product", EXPERT_PRODUCT],
});

const ENDING = objectForm<Ending>({
  norm: "norm",
  scale: "scale",
  parallelWithNext: "waits",
  addsParallel: ["joins", objectForm<NonNullable<Ending["addsParallel"]>>({ norm: "norm" })],
  layerInput: "layerInput",
  streamScale: "streamScale",
});

const FOLDS = objectForm<NonNullable<Site["folds"]>>({
  transform: ["transform", wordForm({ diagonal: "diagonal", rotation: "rotation", heads: "heads" })],
  into: "into",
});

const SITE: StoredForm<Site> = objectForm<Omit<Site, "isRouted">>({
  name: "name",
  width: "width",
  producer: ["producer", PRODUCER],
  linears: ["linears", listForm(LINEAR)],
  unquantized: ["unquantized", listForm(LINEAR)],
  isCached: "cached",
  feeds: "feeds",
  experts: ["experts", EXPERTS],
  ending: ["ending", ENDING],
  folds: ["folds", FOLDS],
});

const BRANCH = objectForm<Branch>({ sites: ["sites", listForm(SITE)] });

const LAYER_INPUTS = objectForm<NonNullable<Decoder["layerInputs"]>>({ vocabulary: "words", width: "width" });

/** Translates a `Decoder` to and from its stored JSON. */
export const STORED_DECODER: StoredForm<Decoder> = objectForm<Decoder>({
  family: "family",
  layers: "layers",
  hidden: "hidden",
  intermediate: "intermediate",
  heads: "heads",
  kvHeads: "kvHeads",
  headSize: "headSize",
  vocabulary: "vocabulary",
  context: "context",
  norm: ["norm", wordForm({ rms: "rms", layer: "layer" })],
  epsilon: "epsilon",
  activation: ["activation", ACTIVATION_FORM],
  gated: "gated",
  rope: ["rope", ROPE],
  attentionScale: "attentionScale",
  windows: "windows",
  tied: "tied",
  blocks: ["blocks", listForm(listForm(BRANCH))],
  localRope: ["localRope", ROPE],
  queryScaling: ["queryScaling", objectForm<NonNullable<Decoder["queryScaling"]>>({ beta: "beta", step: "step" })],
  embeddingScale: "embeddingScale",
  logitScale: "logitScale",
  logitCap: "logitCap",
  layerInputs: ["layerInputs", LAYER_INPUTS],
});
