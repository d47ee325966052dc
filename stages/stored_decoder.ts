/**
 * The stored form of a `Decoder`. It is hashed into the key of every result, written to a folded model's model.json,
 * and printed as the summary of the stage fold. On each line, the left is the name in the code, which may change, and
 * the right is the stored name, which may not. A new field must be absent in the families that do not need it, or
 * their stored results are lost.
 */
import type { Json } from "../formats/json.ts";
import type { Decoder, Rope } from "../models/decoder.ts";
import type {
  Attention,
  Branch,
  DeltaNet,
  Ending,
  Experts,
  Linear,
  Norm,
  Producer,
  Product,
  Site,
} from "../models/sites.ts";
import { listForm, objectForm, type StoredForm, wordForm } from "./stored_form.ts";

const ACTIVATION = wordForm<Product["activation"]>({ silu: "silu", gelu: "gelu", geluTanh: "geluTanh" });

const LONG_ROPE = objectForm<NonNullable<Rope["long"]>>({ after: "after", frequencies: "frequencies" });

const ROPE = objectForm<Rope>({ frequencies: "frequencies", amplitude: "amplitude", long: ["long", LONG_ROPE] });

const LINEAR = objectForm<Linear>({ name: "name", outputs: "outputs" });

const NORM = objectForm<Norm>({ kind: ["kind", wordForm({ norm: "norm" })], name: "name", skipped: "skipped" });

const ATTENTION = objectForm<Attention>({
  kind: ["kind", wordForm({ attention: "attention" })],
  query: "query",
  key: "key",
  value: "value",
  queryNorm: "queryNorm",
  keyNorm: "keyNorm",
  heads: "heads",
  kvHeads: "kvHeads",
  headSize: "headSize",
  scale: "scale",
  window: "window",
  rope: ["rope", wordForm({ local: "local", none: "none" })],
  wholeNorms: "wholeNorms",
  normedValues: "normedValues",
  gated: "gated",
  exportsKv: "lends",
  kvSourceLayer: "borrows",
});

const DELTA_NET = objectForm<DeltaNet>({
  kind: ["kind", wordForm({ delta: "delta" })],
  name: "name",
  qkv: "joined",
  gate: "gate",
  strength: "strength",
  step: "step",
  keyHeads: "keyHeads",
  keySize: "keySize",
  heads: "heads",
  headSize: "headSize",
  kernelSize: "taps",
  activation: ["activation", ACTIVATION],
});

const PRODUCT = objectForm<Product>({
  kind: ["kind", wordForm({ product: "product" })],
  activation: ["activation", ACTIVATION],
  activated: "activated",
  factor: "factor",
  outputGate: "weighedBy",
});

const PRODUCER: StoredForm<Producer> = {
  store(producer): Json {
    switch (producer.kind) {
      case "norm":
        return NORM.store(producer);
      case "attention":
        return ATTENTION.store(producer);
      case "delta":
        return DELTA_NET.store(producer);
      case "product":
        return PRODUCT.store(producer);
    }
  },
  load(stored): Producer {
    const formsByStoredKind = { norm: NORM, attention: ATTENTION, delta: DELTA_NET, product: PRODUCT };
    const { kind } = stored as { kind: keyof typeof formsByStoredKind };
    return formsByStoredKind[kind].load(stored);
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
  normalized: "normalized",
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

const FEEDS = wordForm<Site["feeds"]>({
  attention: "attention",
  product: "product",
  delta: "delta",
  experts: "experts",
  stream: "stream",
});

const SITE: StoredForm<Site> = objectForm<Site>({
  name: "name",
  width: "width",
  producer: ["producer", PRODUCER],
  linears: ["linears", listForm(LINEAR)],
  unquantized: ["unquantized", listForm(LINEAR)],
  feeds: ["feeds", FEEDS],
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
  activation: ["activation", ACTIVATION],
  gated: "gated",
  rope: ["rope", ROPE],
  attentionScale: "attentionScale",
  windows: "windows",
  tied: "tied",
  blocks: ["blocks", listForm(listForm(BRANCH))],
  localRope: ["localRope", ROPE],
  embeddingScale: "embeddingScale",
  logitScale: "logitScale",
  logitCap: "logitCap",
  layerInputs: ["layerInputs", LAYER_INPUTS],
});
