/** Runs the commands that `pipeline` suggests, for every family and every kind of preset. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { FAMILIES } from "../../../models/families/registry.ts";
import { moreAccurate } from "../../../tasks/advice/more_accurate.ts";
import { Trials } from "../../../tasks/export/trials.ts";
import { tempFolder } from "../../support/runs.ts";
import { presetsWithAdvice } from "../../support/preset_loops.ts";
import { resizedModel, SEEDED_MODELS, seededModel } from "../../support/seeded_models.ts";
import { QUICK, wideModel } from "../export/support.ts";
import { SHORT, suggestionsIn, typeAccepted } from "./support.ts";

function modelOf(family) {
  if (family === "gemma4_text") return resizedModel(family, { hidden_size_per_layer_input: 32 });
  if (SEEDED_MODELS.includes(family)) return seededModel(family);
  const oneBlock = family === "gpt2" ? { n_layer: 1 } : { num_hidden_layers: 1, layer_types: undefined };
  return wideModel(family === "llama" ? "llama3" : family, oneBlock);
}

const klOf = ({ result }) => result.perplexity["held-out"].kl;

/** Runs `pipeline` and then what it suggests. A report is slow, so it runs only if asked for. */
async function followSuggestions(flags, { withReport = false } = {}) {
  const first = await typeAccepted(["pipeline", ...flags]);
  const { dense, quantized, kl } = first.result.perplexity["held-out"];
  assert([dense, quantized, kl].every(Number.isFinite) && kl > 0, `perplexities ${dense} and ${quantized}, KL ${kl}`);
  const next = suggestionsIn(await first.show());
  if (next["More accurate"]) {
    const better = await typeAccepted(next["More accurate"]);
    assert(klOf(better) < klOf(first), `${klOf(better)} after ${klOf(first)}: ${next["More accurate"].join(" ")}`);
  }
  assert.deepEqual(next.Report.toSorted(), ["report", ...flags].toSorted());
  if (withReport) await typeAccepted(next.Report);
  const exported = await typeAccepted(next.Export ?? next["To serve"]);
  if (next.Export) assert.equal(klOf(exported), klOf(first));
  return next;
}

for (const [index, { type: family }] of FAMILIES.entries()) {
  Deno.test(`every suggested command works for ${family}`, async () => {
    const model = await modelOf(family);
    const presets = presetsWithAdvice(index);
    for (const preset of presets) {
      // The first five families each run the report of one kind of preset.
      const withReport = preset === presets[index];
      const next = await followSuggestions(["--model", model, ...SHORT, "--preset", preset], { withReport });
      if (preset === "default" || preset === "portable") assert(next["More accurate"], preset);
    }
  });
}

const valueOf = (command, flag) => command?.[command.lastIndexOf(flag) + 1];

Deno.test("a more accurate run stays in its format, and none follows a run that loses next to nothing", async () => {
  const model = await wideModel("llama3", { num_hidden_layers: 1, hidden_size: 256, intermediate_size: 256 });
  const after = (...flags) => followSuggestions(["--model", model, ...SHORT, "--effort", "quick", ...flags]);
  assert.equal(valueOf((await after("--preset", "q6_k"))["More accurate"], "--preset"), "q8_0");
  assert.equal((await after("--preset", "q8_0"))["More accurate"], undefined);
  assert.match(valueOf((await after("--bits-per-weight", "5"))["More accurate"], "--preset"), /^q[56]/);
});

Deno.test("best is suggested only with as much text as it was measured with", async () => {
  const model = await wideModel("llama3", { num_hidden_layers: 1, hidden_size: 576 });
  using trials = await Trials.forOptions({ model });
  const ample = { model, samples: 512, seqLen: 32 };
  assert.deepEqual(await moreAccurate(ample, trials), { ...ample, preset: "best" });
  assert.equal((await moreAccurate({ ...ample, samples: 4 }, trials)).bits, "w8a8kv8");
  assert.equal((await moreAccurate({ ...ample, bits: "w4a8" }, trials)).bits, "w8a8");
});

Deno.test("suggestions keep a preset file's model and texts, and fit texts that are short", async () => {
  const model = await modelOf("llama");
  const file = join(tempFolder(), "options.json");
  const { directions: _, ...short } = QUICK;
  Deno.writeTextFileSync(file, JSON.stringify({ ...short, model, grid: "q3_k_m", bits: "w3", rotation: "none" }));
  await followSuggestions(["--preset", file]);
  for (const flags of [["--preset", "best"], ["--bits", "w4a8", "--rotation", "quarot"]]) {
    await followSuggestions(["--model", model, ...SHORT, ...flags]);
  }
});
