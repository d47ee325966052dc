/**
 * Quantizes one model to 4-bit weights, activations and KV cache twice, and prints the perplexities. The first run uses
 * QuaRot's random rotations, and the second uses ThinQuant's learned ones.
 *
 *     deno run -A examples/quantize.ts [MODEL] [TEXT]
 *
 * MODEL is a hub id or a folder. TEXT is the file or the named corpus on which the models are scored.
 */
import { InputError, runPipeline, terminalReporter } from "../mod.ts";

const [model = "distilbert/distilgpt2", text = "sotu"] = Deno.args;

try {
  for (const rotation of ["quarot", "thinquant"] as const) {
    // The example stays short by using little text. The second run finds the original model's score in the cache.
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
