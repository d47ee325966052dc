import { range, rowsOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { BatchDecoding } from "../../models/batch_decoding.ts";
import { embed } from "../../models/embedding.ts";
import { logitsOf } from "../../models/head.ts";
import { loadBlock } from "../../models/load_block.ts";
import { ResidentHead } from "../../models/resident_head.ts";
import { testOnBackends } from "../support/backends.ts";
import { assertNear } from "../support/numbers.ts";
import { SEEDED_MODELS, seededModel } from "../support/seeded_models.ts";
import { FAMILY_MODELS, tinyModel } from "../support/tiny_models.ts";
import { openFolder } from "./support.ts";

/** Long enough to pass two merges of the cache's recent rows, every sliding window, and LongRoPE's switch. */
const LENGTH = 35;

testOnBackends("a head in int8 gives nearly the exact logits, and the same whether it fits or not", async (backend) => {
  using model = await openFolder(await tinyModel("mistral"));
  using stream = await embed(backend, model, range(5));
  const logitsWith = async (maxBytes, int8) => {
    using head = new ResidentHead(backend, model, maxBytes, { int8 });
    return (await head.logits(stream)).data;
  };
  const approximate = await logitsWith(Infinity, true);
  assertNear(approximate, await logitsWith(Infinity, false), 0.03, "int8");
  assertNear(await logitsWith(0, true), approximate, 0, "read at every step");
});

testOnBackends("each sequence of a batch gets the logits of its own full pass, in every family", async (backend) => {
  for (const name of backend.name === "cpu" ? [...FAMILY_MODELS, ...SEEDED_MODELS] : ["mistral"]) {
    using model = await openFolder(await (SEEDED_MODELS.includes(name) ? seededModel(name) : tinyModel(name)));
    const network = { model, scheme: {} };
    const random = new Random(0);
    const sequences = range(3).map(() => range(LENGTH).map(() => random.below(model.decoder.vocabulary)));
    const expected = await Array.fromAsync(sequences, (tokens) => logitsOf(backend, network, tokens));
    using head = new ResidentHead(backend, model, Infinity);
    const block = async (layer) => {
      const weights = await loadBlock(backend, network, layer);
      return { weights, [Symbol.dispose]: () => weights[Symbol.dispose]() };
    };
    using decoding = new BatchDecoding(backend, model, { head, block }, LENGTH);
    for (const place of range(LENGTH)) {
      const { data } = await decoding.feed(sequences.map((tokens) => tokens[place]));
      const rows = expected.flatMap((logits) => [...rowsOf(logits, place, place + 1).data]);
      assertNear(data, rows, 1e-4, `${name} at ${place}`);
    }
  }
});
