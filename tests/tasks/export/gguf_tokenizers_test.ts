/** The real llama.cpp tokenizes with our files as transformers did in tests/oracle/tokenizer_cases.py. */
import assert from "node:assert/strict";
import recorded from "../../fixtures/tokenizers/expected.json" with { type: "json" };
import { llamaCppIds, testWithLlamaCpp } from "../../support/llama_cpp.ts";
import { withTokenizerStyle } from "./converter_cases.ts";
import { throughGguf } from "./gguf_support.ts";
import { newPath, wideModel, withTokenizer } from "./support.ts";

const PLAIN = { rotation: "none", bits: "w16", evalWindows: 1 };
const NAMES = { "granite4": "dbrx", "tekken": "tekken", "gpt-oss": "gpt-4o", "deepseek": "deepseek-v3" };

/** Whether llama.cpp is known to split this text otherwise, as docs/gguf.md says. */
function isKnownToDiffer(name, text) {
  const hasStrippingToken = text.includes("<|end|>");
  return hasStrippingToken || (["tekken", "gpt-4o"].includes(name) && /\p{M}/u.test(text));
}

for (const [style, name] of Object.entries(NAMES)) {
  testWithLlamaCpp(`a ${style}-style tokenizer is llama.cpp's ${name}, and gives the same ids there`, async () => {
    const { path, metadata, notes } = await throughGguf({ model: await withTokenizer(style), ...PLAIN });
    assert.equal(metadata["tokenizer.ggml.pre"], name);
    assert.doesNotMatch(notes, /no merge gives/);
    // Each run of llama.cpp takes a while, so all texts go into one, with a special token between them.
    const kept = [...recorded.texts.keys()].filter((index) => !isKnownToDiffer(name, recorded.texts[index]));
    const { ids: [start], plain } = recorded.styles[style];
    const textFile = newPath();
    await Deno.writeTextFile(textFile, kept.map((index) => `${recorded.texts[index]}</s>`).join(""));
    assert.deepEqual(await llamaCppIds(path, textFile), [...start, ...kept.flatMap((index) => [...plain[index], 2])]);
  });
}

Deno.test("a word of gpt-oss's tokenizer that no merge gives is noted, because llama.cpp only merges", async () => {
  const model = await withTokenizerStyle(wideModel("llama2", { vocab_size: 608 }), "gpt-oss", ({ model }) => {
    model.vocab.thinquant = 600;
  });
  assert.match((await throughGguf({ model, ...PLAIN })).notes, /splits up 1 words .* no merge gives them/);
});
