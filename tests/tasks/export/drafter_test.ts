import assert from "node:assert/strict";
import { join } from "node:path";
import { silent } from "../../../base/reporter.ts";
import { readSafetensors, writeSafetensors } from "../../../formats/safetensors.ts";
import { openCheckpoint } from "../../../models/checkpoint/checkpoint.ts";
import { openDrafter } from "../../../models/checkpoint/drafter.ts";
import { openModelFiles } from "../../../models/checkpoint/model_files.ts";
import { drafterBytes } from "../../../models/grids/served/drafter.ts";
import { assertNear } from "../../support/numbers.ts";
import { seededModel } from "../../support/seeded_models.ts";
import { withDrafter } from "./converter_cases.ts";
import { blockValues, throughGguf } from "./gguf_support.ts";
import { exported, readJsonIn } from "./support.ts";

const PLAIN = { rotation: "none", bits: "w16", evalWindows: 1 };
const RTN = { ...PLAIN, bits: "w4", weights: "rtn" };
const tensorsIn = (folder) => readSafetensors(join(folder, "model.safetensors"));
const draftersIn = async (folder) =>
  Object.entries(await tensorsIn(folder)).filter(([name]) => name.startsWith("mtp."));
const countedLayers = async (out) => (await readJsonIn(out, "config.json")).mtp_num_hidden_layers;

Deno.test("checkpoints keep the drafter as it is, and tell the loader that it is not quantized", async () => {
  const model = await withDrafter(seededModel("qwen3_5_text"));
  for (const [format, options] of [["hf", PLAIN], ["compressed-tensors", RTN]]) {
    const { out, result } = await exported(format, { model, ...options });
    assert.deepEqual(Object.fromEntries(await draftersIn(out)), Object.fromEntries(await draftersIn(model)));
    assert.equal(await countedLayers(out), 1);
    assert.match(result.export.notes.join(), /mtp.* is kept/);
    const ignored = (await readJsonIn(out, "config.json")).quantization_config?.ignore;
    const isIgnored = (module) => ignored.some((pattern) => new RegExp(`^${pattern.replace("re:", "")}`).test(module));
    if (ignored) {
      assert.deepEqual(["mtp.fc", "mtp.layers.0.mlp.up_proj", "model.layers.0.mlp.up_proj"].map(isIgnored), [
        true,
        true,
        false,
      ]);
    }
  }
});

Deno.test("after R1 the drafter is left out, and neither the config nor the GGUF file counts it", async () => {
  const options = {
    model: await withDrafter(seededModel("qwen3_5_text")),
    ...PLAIN,
    rotation: "quarot",
    online: "none",
  };
  const { out, result } = await exported("hf", options);
  assert.deepEqual([await draftersIn(out), await countedLayers(out)], [[], 0]);
  assert.match(result.export.notes.join(), /mtp.* is left out, since R1/);
  const gguf = await throughGguf(options);
  assert.deepEqual(["block_count", "nextn_predict_layers"].map((key) => gguf.metadata[`qwen35.${key}`]), [
    2,
    undefined,
  ]);
  assert(!gguf.names.some((name) => name.startsWith("blk.2.")));
  assert.match(gguf.notes, /mtp.* is left out, since R1/);
});

Deno.test("a drafter that the config counts and the weights lack, wholly or in part, is not counted", async () => {
  const counted = await seededModel("qwen3_5_text", ({ config }) => config.mtp_num_hidden_layers = 1);
  assert.equal(await countedLayers((await exported("hf", { model: counted, ...PLAIN })).out), 0);

  const model = await withDrafter(seededModel("qwen3_5_text"));
  const { "mtp.fc.weight": _, ...others } = await tensorsIn(model);
  await writeSafetensors(join(model, "model.safetensors"), others);
  const { out, metadata, notes } = await throughGguf({ model, ...PLAIN });
  assert.deepEqual([metadata["qwen35.block_count"], await countedLayers(out)], [2, 0]);
  assert.match(notes, /mtp.* is left out, since a file takes only one whole block/);
});

Deno.test("a quantized GGUF file rounds the drafter, whose experts may be stacked, to a size known beforehand", async () => {
  const plain = await seededModel("qwen3_5_moe_text");
  const model = await withDrafter(seededModel("qwen3_5_moe_text"));
  const tensors = await tensorsIn(model);
  const experts = "mtp.layers.0.mlp.experts";
  const stacked = (...modules) => {
    const parts = [0, 1, 2, 3].flatMap((expert) =>
      modules.map((module) => `${experts}.${expert}.${module}_proj.weight`)
    );
    const [rows, width] = tensors[parts[0]].shape;
    return {
      parts,
      data: Float32Array.from(parts.flatMap((part) => [...tensors[part].data])),
      shape: [4, rows * modules.length, width],
    };
  };
  const up = stacked("up").data;
  for (
    const [name, { parts, ...tensor }] of [["gate_up_proj", stacked("gate", "up")], ["down_proj", stacked("down")]]
  ) {
    for (const part of parts) delete tensors[part];
    tensors[`${experts}.${name}`] = tensor;
  }
  await writeSafetensors(join(model, "model.safetensors"), tensors);

  const { path, metadata } = await throughGguf({ model, ...RTN });
  assert.deepEqual(["block_count", "nextn_predict_layers"].map((key) => metadata[`qwen35moe.${key}`]), [3, 1]);
  const values = await blockValues(path);
  // Uniform weights on 16 even levels have a relative error of 1/16.
  assertNear(values("blk.2.ffn_up_exps.weight"), up, 0.07);
  assertNear(values("blk.2.nextn.eh_proj.weight"), tensors["mtp.fc.weight"].data, 0.07);

  using checkpoint = await openCheckpoint(await openModelFiles({ model }, { reporter: silent }));
  const added = Deno.statSync(path).size - Deno.statSync((await throughGguf({ model: plain, ...RTN })).path).size;
  const descriptions = added - drafterBytes(openDrafter(checkpoint), 4);
  assert(descriptions > 0 && descriptions < 2000, `${descriptions}`);
});

Deno.test("gguf: a note says whether the source's mmproj fits", async () => {
  const options = { model: await seededModel("mistral3-nested"), ...PLAIN, seqLen: 8 };
  assert.match((await throughGguf(options)).notes, /mmproj file fits it/);
  assert.match(
    (await throughGguf({ ...options, rotation: "quarot", online: "none" })).notes,
    /mmproj file does not fit/,
  );
});

Deno.test("glm4_moe's drafter, a block after the last, is kept in a checkpoint and left out of a GGUF file", async () => {
  const model = await seededModel("glm4_moe", ({ tensors }) => {
    for (const name of Object.keys(tensors).filter((name) => name.startsWith("model.layers.1."))) {
      tensors[name.replace(".1.", ".2.")] = tensors[name];
    }
  });
  const { out } = await exported("hf", { model, ...PLAIN });
  assert.deepEqual(Object.keys(await tensorsIn(out)).sort(), Object.keys(await tensorsIn(model)).sort());
  assert.equal((await readJsonIn(out, "config.json")).num_nextn_predict_layers, 1);
  const rotated = await exported("hf", { model, ...PLAIN, rotation: "quarot", online: "none" });
  assert(!Object.keys(await tensorsIn(rotated.out)).some((name) => name.startsWith("model.layers.2.")));
  assert.equal((await readJsonIn(rotated.out, "config.json")).num_nextn_predict_layers, 0);
  const { metadata, notes } = await throughGguf({ model, ...PLAIN });
  assert.equal(metadata["glm4moe.block_count"], 2);
  assert.match(notes, /layers\.2.* is left out/);
});
