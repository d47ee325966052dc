/** Exports a tiny model in every served format. A new format is tested without any change here. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { gguf } from "@huggingface/gguf";
import { SERVED_FORMATS } from "../../../models/grids/served.ts";
import { assertNear } from "../../support/numbers.ts";
import { blockValues } from "./gguf_support.ts";
import { exported, weightValues, wideModel } from "./support.ts";

// 256 divides the rows of the down projection alone, so both a type and its stand-in are written.
const model = await wideModel("llama2", { num_hidden_layers: 1, intermediate_size: 256 });

for (const format of SERVED_FORMATS) {
  Deno.test(`--preset ${format.name} alone exports a model, by the writer that it names`, async () => {
    const options = { model, preset: format.name };
    const { out, result } = await exported(undefined, options);
    assert.equal(result.export.format, format.writer.name);
    if (!format.grid) return assert(`llama2-${format.name.toUpperCase()}.gguf` in result.export.files);
    assert(result.cost.linearBitsPerWeight >= format.grid.bits - 1 && result.cost.linearBitsPerWeight < 9);
    assert(Number.isFinite(result.perplexity["held-out"].kl));
    if (format.writer.name !== "gguf") return;

    const path = join(out, `llama2-${format.name.toUpperCase()}.gguf`);
    const { metadata } = await gguf(path, { allowLocalFile: true });
    assert.equal(metadata["general.file_type"], format.writer.fileType);
    const values = await blockValues(path);
    for (const linear of ["up", "down"]) {
      assertNear(values(`blk.0.ffn_${linear}.weight`), (await weightValues(options, 0, [linear])).weight, 0, linear);
    }
  });
}
