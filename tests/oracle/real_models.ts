/**
 * Checks a whole, real model against what real_models.py has recorded of transformers. Given a GGUF file of the model,
 * it also checks that llama.cpp tokenizes with that file as transformers does, and scores it as we do.
 *
 *     USE_HUB_KERNELS=0 python tests/oracle/real_models.py MODEL recorded.json web.txt code.txt
 *     LLAMA_CPP=FOLDER deno run -A --no-check tests/oracle/real_models.ts MODEL recorded.json [FILE.gguf] [--gguf-only]
 *
 * It prints each comparison, and fails if any is beyond its tolerance.
 */
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { range, rowsOf, sumOf } from "../../base/array.ts";
import { silent } from "../../base/reporter.ts";
import { readGgufHeader } from "../../formats/gguf.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { logitsOf } from "../../models/head.ts";
import { ggufCandidate } from "../../tasks/compare/gguf.ts";
import { openFolder } from "../models/support.ts";
import { llamaCppIds, llamaCppScores } from "../support/llama_cpp.ts";

/** The most by which a perplexity may differ from that of transformers, as a share of it. */
const DENSE_TOLERANCE = 5e-4;
/** llama.cpp rounds activations to 8 bits and its KV cache to 16, so its predictions differ by a small KL from ours. */
const MAX_KL = 5e-3;
const LLAMA_CPP_WINDOW = 256;

const [name, recordedPath, ggufPath] = Deno.args.filter((argument) => !argument.startsWith("--"));
const recorded = JSON.parse(await Deno.readTextFile(recordedPath));
const scoredTexts = Object.entries(recorded).filter(([, { losses }]) => losses);
const tokenizer = await loadTokenizer(await openRepository(name, { reporter: silent }));
await using backend = createCpuBackend({ threads: 1, memory: Infinity });
using model = await openFolder(name);

function report(holds, line) {
  console.log(`${holds ? "ok    " : "FAILED"} ${line}`);
  if (!holds) Deno.exitCode = 1;
}

function reportIds(who, label, ids) {
  const expected = recorded[label].ids;
  const place = expected.findIndex((id, i) => id !== ids[i]);
  const where = place < 0 ? "" : `, until ${JSON.stringify(tokenizer.decode(expected.slice(place, place + 5)))}`;
  report(isDeepStrictEqual(ids, expected), `${who} the ${expected.length} ids of transformers for ${label}${where}`);
}

function logSoftmax(logits, place) {
  const row = Float64Array.from(rowsOf(logits, place, place + 1).data);
  const largest = row.reduce((a, b) => Math.max(a, b));
  const logSum = largest + Math.log(sumOf(row, (logit) => Math.exp(logit - largest)));
  return row.map((logit) => logit - logSum);
}

/** The KL of one of llama.cpp's rows from ours. Ours is raised to the least value that llama.cpp's can hold. */
function divergence(ours, theirs) {
  const least = theirs.reduce((a, b) => Math.min(a, b));
  return ours.reduce((sum, logP, id) => sum + Math.exp(logP) * (Math.max(logP, least) - theirs[id]), 0);
}

const meanOf = (values) => sumOf(values, Number) / values.length;
const perplexityOf = (losses) => Math.exp(meanOf(losses));

async function checkDense() {
  for (const [label, { text }] of Object.entries(recorded)) reportIds("we give", label, tokenizer.encode(text));
  for (const [label, { ids, losses }] of scoredTexts) {
    const logits = await logitsOf(backend, { model, scheme: {} }, ids.slice(0, losses.length));
    const ownLosses = range(losses.length).map((place) => -logSoftmax(logits, place)[ids[place + 1]]);
    const [ours, theirs] = [ownLosses, losses].map(perplexityOf);
    const worst = Math.max(...ownLosses.map((loss, place) => Math.abs(loss - losses[place])));
    report(
      Math.abs(ours / theirs - 1) < DENSE_TOLERANCE,
      `${label}: perplexity ${ours.toFixed(5)}, and ${theirs.toFixed(5)} in transformers. ` +
        `No token's loss differs by more than ${worst.toExponential(1)}`,
    );
  }
}

async function checkGguf(scratch) {
  const textFile = join(scratch, "text");
  for (const [label, { text }] of Object.entries(recorded)) {
    await Deno.writeTextFile(textFile, text);
    reportIds("llama.cpp gives", label, await llamaCppIds(ggufPath, textFile));
  }
  const source = { name, config: model.config, decoder: model.decoder, shapes: model.shapes, tokenizer };
  using network = await ggufCandidate(await readGgufHeader(ggufPath), source).open();
  for (const [label, { text }] of scoredTexts) {
    await Deno.writeTextFile(textFile, text);
    const scores = await llamaCppScores(ggufPath, textFile, LLAMA_CPP_WINDOW, join(scratch, "logits"));
    const { tokens, first, logProbabilities: theirs } = scores;
    const logits = await logitsOf(backend, network, tokens);
    const ours = range(theirs.length).map((i) => logSoftmax(logits, first + i));
    const kl = meanOf(ours.map((row, i) => divergence(row, theirs[i])));
    const [ownPerplexity, theirPerplexity] = [ours, theirs]
      .map((rows) => perplexityOf(rows.map((row, i) => -row[tokens[first + i + 1]])).toFixed(3));
    report(
      Math.abs(kl) < MAX_KL,
      `${label}: the file's perplexity is ${ownPerplexity}, and ${theirPerplexity} in llama.cpp. ` +
        `The KL between the two is ${kl.toExponential(1)} over ${ours.length} tokens`,
    );
  }
}

if (!Deno.args.includes("--gguf-only")) await checkDense();
if (ggufPath) {
  const scratch = await Deno.makeTempDir();
  await checkGguf(scratch).finally(() => Deno.remove(scratch, { recursive: true }));
}
