/**
 * Compares QuaRot with ThinQuant on one model at W4A4KV4.
 *
 *     deno run -A examples/quantize.ts [MODEL] [TEXT]
 *
 * MODEL is a hub id or a folder. TEXT, a file or a corpus name, is what the models are scored on.
 */
import { InputError, runPipeline, terminalReporter } from "../mod.ts";

const [model = "distilbert/distilgpt2", text = "sotu"] = Deno.args;

try {
  for (const rotation of ["quarot", "thinquant"] as const) {
    // Few windows keep the example short. Both runs share the dense model's score through the store.
    const { perplexity } = await runPipeline(
      { model, eval: [text], rotation, bits: "w4a4kv4", samples: 8, evalWindows: 4 },
      { reporter: terminalReporter() },
    );
    for (const [name, { dense, quantized }] of Object.entries(perplexity)) {
      console.log(`${rotation} on ${name}: perplexity ${dense.toFixed(2)} dense, ${quantized.toFixed(2)} quantized`);
    }
  }
} catch (error) {
  if (!(error instanceof InputError)) throw error;
  console.error(`error: ${error.message}`);
  Deno.exitCode = 2;
}
