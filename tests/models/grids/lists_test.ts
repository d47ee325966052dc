/**
 * What every ggml type and every served format must satisfy. A new entry of either list is tested without any change
 * here.
 */
import assert from "node:assert/strict";
import { GGMLFileQuantizationType, GGMLQuantizationType } from "@huggingface/gguf";
import { sizeOf, sumOf } from "../../../base/array.ts";
import { parseBits } from "../../../formats/bits.ts";
import { bytesIn } from "../../../models/grids/block_type.ts";
import { GGML_TYPES, ggmlType } from "../../../models/grids/ggml.ts";
import { SERVED_FORMATS } from "../../../models/grids/served.ts";
import { linearTensor } from "../../../models/decoder.ts";
import { EXPORT_FORMATS } from "../../../tasks/export/writers.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { DEFAULTS } from "../../../tasks/options/schema.ts";
import { projectFile } from "../../support/cli.ts";
import { chooserFor, modelOfConfig } from "../../support/tensor_types.ts";

const filesIn = (folder) => [...Deno.readDirSync(projectFile(folder))].map(({ name }) => name).sort();

Deno.test("each list has exactly the records of its folder, each in the file of its name", () => {
  assert.deepEqual(
    GGML_TYPES.map(({ name }) => `${name.toLowerCase()}.ts`).sort(),
    filesIn("models/grids/ggml/types"),
  );
  assert.deepEqual(SERVED_FORMATS.map(({ name }) => `${name}.ts`).sort(), filesIn("models/grids/served/formats"));
});

Deno.test("ggml's types are listed by rising size, with ggml's numbers, and their grids agree with them", () => {
  const sizes = GGML_TYPES.map((type) => bytesIn(type, 256));
  assert.deepEqual(sizes, sizes.toSorted((a, b) => a - b));
  for (const type of GGML_TYPES) {
    assert.equal(type.number, GGMLQuantizationType[type.name], type.name);
    assert.equal(type.grid().name, type.name);
    assert.equal(type.grid(), type.grid());
    assert.equal(type.grid().bits * 512 + type.grid().scaleBits([1, 512]), 8 * bytesIn(type, 512), type.name);
  }
});

Deno.test("every type fits a row that 32 divides, itself or by its stand-in", () => {
  for (const type of GGML_TYPES) {
    const usable = type.standIn ?? type;
    assert.equal(32 % usable.blockSize, 0, type.name);
    assert.equal(ggmlType(usable.name), usable);
  }
  assert.throws(() => ggmlType("Q7_K"), /Cannot find Q7_K/);
});

/** Llamas whose rows 256 does and does not divide. */
const MODELS = [4096, 576].map((hidden) =>
  modelOfConfig({ model_type: "llama", hidden_size: hidden, intermediate_size: 3 * hidden, num_hidden_layers: 16 })
);

for (const format of SERVED_FORMATS) {
  Deno.test(`${format.name} is a preset and a grid, and names a writer and options that exist`, async () => {
    const options = await resolveOptions({ preset: format.name });
    assert.deepEqual([options.grid, options.bits], [format.name, format.bits]);
    assert(EXPORT_FORMATS.includes(format.writer.name));
    for (const name of format.fixedOptions) {
      assert(name in DEFAULTS, name);
      assert.equal(options[name], DEFAULTS[name], name);
    }
    if (format.activations) assert(parseBits(format.bits).activations);
    if (format.writer.name === "gguf") {
      assert.equal(format.writer.fileType, GGMLFileQuantizationType[format.name.toUpperCase()]);
    }
  });

  if (!format.tensorTypes) continue;
  Deno.test(`${format.name} gives every matrix a type that fits it, and measured types take no more room`, () => {
    const { tried, allows, named } = format.tensorTypes;
    for (const model of MODELS) {
      const { decoder, shapes } = model;
      const chooser = chooserFor(format, model);
      const matrices = [...shapes]
        .filter(([name]) => ["embedding", "head.weight"].includes(name) || linearTensor(decoder, name))
        .map(([name, shape]) => ({ name, shape }));
      const bytesOf = (types) =>
        sumOf(matrices, ({ name, shape }) => {
          const type = named(types[name]);
          assert.equal(shape[1] % type.blockSize, 0, name);
          return bytesIn(type, sizeOf(shape));
        });
      const size = bytesOf(chooser.standard());
      assert(size > 0);
      if (!allows) continue;
      const lossesOf = (width) =>
        Object.fromEntries(tried(width).map((type) => [type.name, 4 ** (-8 * bytesIn(type, 1))]));
      const losses = Object.fromEntries(matrices.map(({ name, shape }) => [name, lossesOf(shape[1])]));
      assert(bytesOf(chooser.atStandardSize(losses)) <= size);
      assert.throws(
        () => chooser.atStandardSize({ ...losses, "blocks.3.up.weight": {} }),
        /No loss .* blocks.3.up.weight/,
      );
    }
  });
}
