/** The real llama.cpp computes from the unquantized GGUF file of each family what we compute from its checkpoint. */
import assert from "node:assert/strict";
import { rowsOf, sumOf } from "../../../base/array.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { FAMILIES } from "../../../models/families/registry.ts";
import { logitsOf } from "../../../models/head.ts";
import { openFolder } from "../../models/support.ts";
import { llamaCppScores, testWithLlamaCpp } from "../../support/llama_cpp.ts";
import { SEEDED_MODELS, seededModel, variantModel, VARIANTS } from "../../support/seeded_models.ts";
import { throughGguf } from "./gguf_support.ts";
import { newPath, QUICK } from "./support.ts";

const WINDOW = 48;

/** llama.cpp has the embeddings, the head and its KV cache in f16. That gives errors of about 0.003. */
const MAX_ERROR = 0.01;

/** The root mean square of the difference between two lists of logits, either of which may be shifted. */
function errorOf(ours, theirs) {
  const differences = ours.map((logit, id) => logit - theirs[id]);
  const shift = sumOf(differences, Number) / differences.length;
  return Math.sqrt(sumOf(differences, (difference) => (difference - shift) ** 2) / differences.length);
}

const SEEDED = FAMILIES.filter(({ type, gguf }) => gguf && SEEDED_MODELS.includes(type)).map(({ type }) => type);

for (const type of [...SEEDED, ...Object.keys(VARIANTS)]) {
  testWithLlamaCpp(`llama.cpp gives our logits for ${type}`, async () => {
    const folder = await (type in VARIANTS ? variantModel(type) : seededModel(type));
    const { path } = await throughGguf({ model: folder, rotation: "none", bits: "w16", evalWindows: 1 });
    const { tokens, first, logProbabilities } = await llamaCppScores(path, QUICK.eval[0], WINDOW, newPath());
    await using backend = createCpuBackend();
    using model = await openFolder(folder);
    const logits = await logitsOf(backend, { model, scheme: {} }, tokens);
    const errors = logProbabilities.map((theirs, i) => errorOf(rowsOf(logits, first + i, first + i + 1).data, theirs));
    // Where two experts nearly tie, f16 may route a token otherwise, so the largest errors do not count.
    const typical = errors.toSorted((a, b) => a - b)[Math.floor(0.75 * errors.length)];
    assert(typical < MAX_ERROR, `The logits differ by ${errors}`);
  });
}
