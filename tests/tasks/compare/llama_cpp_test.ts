/** The real llama.cpp scores our GGUF files, and its own, as `compare` and eval do. */
import assert from "node:assert/strict";
import { runLlamaCpp, runLlamaCppToEnd, testWithLlamaCpp } from "../../support/llama_cpp.ts";
import { seededModel } from "../../support/seeded_models.ts";
import { newPath, QUICK, wideModel, withTokenizer } from "../export/support.ts";
import {
  assertScoresOfEval,
  assertWithin,
  compared,
  EVERY_TYPE,
  exportedGguf,
  LARGE_BLOCKS,
  NEAREST,
} from "./support.ts";

/** llama-perplexity prints a KL only from 100 tokens on. eval compares all tokens of windows as few as these. */
const WINDOWS = { seqLen: 64, evalWindows: 12 };
const WINDOW_FLAGS = ["-c", WINDOWS.seqLen, "-b", WINDOWS.seqLen, "--chunks", WINDOWS.evalWindows, "-t", 1];

/** Exports the dense model, and gives its path and a function by which llama.cpp scores a file against it. */
async function denseInLlamaCpp(model) {
  const { path } = await exportedGguf({ model, rotation: "none", bits: "w16" });
  const logits = newPath();
  const flags = [...WINDOW_FLAGS, "--no-warmup", "--kl-divergence-base", logits];
  await runLlamaCpp("llama-perplexity", ["-m", path, "-f", QUICK.eval[0], ...flags]);
  const score = async (file) => {
    const output = await runLlamaCppToEnd("llama-perplexity", ["-m", file, "--kl-divergence", ...flags], /Same top p:/);
    const figure = (label) => Number(label.exec(output)[1]);
    return {
      kl: figure(/Mean +KLD: *(\S+)/),
      perplexity: figure(/Mean PPL\(Q\) *: *(\S+)/),
      top1: figure(/Same top p: *(\S+)/) / 100,
    };
  };
  return { path, score };
}

/** llama.cpp rounds activations to 8 bits, which `compare` does not. */
async function assertAgreement(model, path, score) {
  const [ours] = (await compared(model, [path], { ...WINDOWS, likeLlamaCpp: true })).files;
  const theirs = await score(path);
  assertWithin(0.05, ours.kl, theirs.kl, "KL");
  assertWithin(0.02, ours.perplexity, theirs.perplexity, "The perplexity");
  assert(Math.abs(ours.top1 - theirs.top1) < 0.05, `Top-1 is ${ours.top1}, not ${theirs.top1}`);
}

testWithLlamaCpp("llama.cpp scores exports as eval does, and its own file as compare does", async () => {
  const model = await wideModel("llama3", LARGE_BLOCKS);
  const dense = await denseInLlamaCpp(model);
  for (const options of [{ preset: "q4_k_m" }, { preset: "iq2_xs", splitSize: "200KB" }, EVERY_TYPE]) {
    const { path, result } = await exportedGguf({ model, ...WINDOWS, ...NEAREST, ...options });
    assertScoresOfEval((await compared(model, [path], WINDOWS)).files[0], result);
    await assertAgreement(model, path, dense.score);
  }
  const theirs = `${newPath()}.gguf`;
  await runLlamaCpp("llama-quantize", [dense.path, theirs, "Q3_K_M", 1]);
  await assertAgreement(model, theirs, dense.score);
});

testWithLlamaCpp(
  "llama.cpp reads the quantized and transposed keys of latent attention as eval rounded them",
  async () => {
    const model = await seededModel("deepseek_v3");
    const dense = await denseInLlamaCpp(model);
    const { path } = await exportedGguf({ model, ...WINDOWS, ...NEAREST, preset: "q4_0" });
    await assertAgreement(model, path, dense.score);
  },
);

testWithLlamaCpp("--like-llama-cpp starts every window with BOS, where the tokenizer adds one", async () => {
  const model = await withTokenizer("llama2");
  const dense = await denseInLlamaCpp(model);
  const { path } = await exportedGguf({ model, rotation: "none", weights: "rtn", bits: "w4", groupSize: 32 });
  await assertAgreement(model, path, dense.score);
});
