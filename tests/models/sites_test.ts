/** A block is data: one of another shape goes through every stage and task with no source that knows of it. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { Random } from "../../base/random.ts";
import { readSafetensors } from "../../formats/safetensors.ts";
import { exportModel, generate, runPipeline, STAGES } from "../../mod.ts";
import { sitesOf } from "../../models/decoder.ts";
import { logitsOf } from "../../models/head.ts";
import { attentionBranch } from "../../models/mixers/attention.ts";
import { mlpBranch } from "../../models/mixers/product.ts";
import { writeReport } from "../../tasks/report/report.ts";
import { assertNear } from "../support/numbers.ts";
import { quickOptions, ran, stageOf, tempFolder, withNetwork } from "../support/runs.ts";
import { toyLogits, toyModel } from "./toy_family.ts";

const TOKENS = new Random(0, "tokens").sample(272, 12);
const LOGITS = toyLogits(TOKENS);
const OPTIONS = await quickOptions(await toyModel(), { samples: 16, evalWindows: 32 });

const assertUnchanged = (options) =>
  withNetwork({ ...OPTIONS, ...options, bits: "w16" }, "model", async (network, { run: { backend } }) => {
    assertNear((await logitsOf(backend, network, TOKENS)).data, LOGITS, 3e-5, JSON.stringify(options));
  });

Deno.test("a toy block goes through all eight stages, and best stays closer to it than the default", async () => {
  const paper = await runPipeline(OPTIONS);
  const best = await runPipeline({ ...OPTIONS, preset: "best" });
  assert.deepEqual(ran(paper), [...STAGES]);
  assert.deepEqual(ran(best), ["capture", "fold", "gptq", "eval"]);
  assert.deepEqual(Object.keys(stageOf(paper, "solve").summary.rotations), ["r1", "r2.0", "r2.1"]);
  assert.deepEqual(Object.values(stageOf(paper, "select").summary.rotations).map((r) => r.selected), [9, 4, 6]);
  assert.equal(stageOf(paper, "capture").summary.searches.r1.activations, 8 * 16 * 32);
  assert.equal(Object.keys(paper.cost.transforms).join(), "query,key,down,down2");
  assert.match(Object.keys(best.cost.transforms).join(), /^qkv,query,key,o,mlp,down,mlp2,down2(,outputs\.\w+)+$/);
  for (const { perplexity: { held: { noise } } } of [paper, best]) {
    assert.deepEqual(
      noise.map(({ weights, activations, kv }) => `${Object.keys({ ...activations, ...kv, ...weights })}`),
      [
        "qkv,o,mlp,down,mlp2,down2,key,value,q,k,v,gate,up,up2",
        "mlp2,down2,qkv,o,mlp,down,key,value,up2,q,k,v,gate,up",
        "mlp,down,mlp2,down2,gate,up,up2",
      ],
    );
    for (const ratio of noise.flatMap(Object.values).flatMap(Object.values)) {
      assert(ratio > 8 && ratio < 40, `${ratio}`);
    }
  }
  const [near, far] = [best, paper].map(({ perplexity }) => perplexity.held.kl);
  assert(near < far, `${near} against ${far}`);
});

Deno.test("its logits are unchanged at w16 by every method, also in shards", async () => {
  const trained = { dartEpochs: 1, omniEpochs: 1 };
  for (
    const options of [
      {},
      { preset: "best" },
      { preset: "folded", shards: 2 },
      { rotation: "dartquant", ...trained },
      { rotation: "none", weights: "omniquant", ...trained },
    ]
  ) await assertUnchanged(options);
  await assert.rejects(runPipeline({ ...OPTIONS, rotation: "spinquant" }), /needs an R2 in every block/);
});

Deno.test("it generates with a cache, and has a report", async () => {
  const options = { ...OPTIONS, preset: "best", bits: "w16" };
  const { quantized: { tokens } } = await generate({ ...options, prompt: "abc", maxTokens: 5 });
  const sequence = await withNetwork(options, "model", (_, { tokenizer }) => tokenizer.encode("abc"));
  for (const token of tokens) {
    const logits = toyLogits(sequence).slice(-272);
    assert.equal(token, logits.indexOf(Math.max(...logits)));
    sequence.push(token);
  }
  assert.equal(tokens.length, 5);
  const { report } = await writeReport(OPTIONS, join(tempFolder(), "report.html"));
  assert.match(await Deno.readTextFile(report), /down2, block \d/);
});

Deno.test("its exports hold every layer, and the rotated checkpoint gives its logits", async () => {
  const exported = async (format, changes) =>
    (await exportModel({ ...OPTIONS, ...changes, format, out: join(tempFolder(), "out") })).export;
  await assertUnchanged({ model: (await exported("hf", { online: "none" })).path, rotation: "none" });
  await assert.rejects(exported("compressed-tensors", { online: "r4", bits: "w4" }), /gated MLPs of one width/);
  const { path } = await exported("compressed-tensors", { online: "none", bits: "w4" });
  const names = Object.keys(await readSafetensors(join(path, "model.safetensors")));
  assert.equal(names.filter((name) => name.endsWith("weight_packed")).length, 9 + 9 + 5);
  const graph = await Deno.readTextFile(join((await exported("onnx", { preset: "best" })).path, "onnx/model_q4.onnx"));
  assert(graph.includes("blocks.2.down2.codes") && graph.includes("present.1.key") && !graph.includes("present.2.key"));
});

Deno.test("a block that has a name twice is refused", () => {
  const mlp = mlpBranch(4, { intermediate: 4 });
  const attention = attentionBranch(4, { heads: 1, kvHeads: 1, headSize: 4 });
  assert.throws(() => sitesOf({ blocks: [[mlp, mlp]] }, 0), /"mlp" twice/);
  const clashing = { sites: [{ ...mlp.sites[0], name: "key" }, mlp.sites[1]] };
  assert.throws(() => sitesOf({ blocks: [[attention, clashing]] }, 0), /"key" twice/);
});
