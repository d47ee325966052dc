/** Takes an ONNX export as a version of the source. ONNX Runtime runs its graph, with all that it does at inference. */
import { dirname, join } from "node:path";
import { type NdArray, range, sumOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { statOf } from "../../formats/hub/repository.ts";
import { type Arrays, Session } from "../../kernels/cpu/session.ts";
import type { Decoder } from "../../models/decoder.ts";
import type { OpaqueModel } from "../../stages/eval/comparison.ts";
import { MANIFEST } from "../export/manifest.ts";
import type { Candidate, Source } from "./candidate.ts";
import { openCheckedFolder } from "./folder_checks.ts";

/** `path` is the graph's file, in the `onnx` folder of an export. Throws an `InputError` for any other graph. */
export async function onnxCandidate(path: string, source: Source): Promise<Candidate> {
  const folder = join(dirname(path), "..");
  const files = [path, `${path}_data`];
  for (const needed of [...files, join(folder, MANIFEST)]) {
    if (await statOf(needed)) continue;
    throw new InputError(
      `Cannot score ${path}: only whole ONNX exports of thinquant are run, and ${needed} is missing.`,
    );
  }
  await openCheckedFolder(folder, source);
  return {
    path,
    format: "onnx",
    bytes: sumOf(files, (file) => Deno.statSync(file).size),
    files,
    vocabulary: source.decoder.vocabulary,
    notes: [],
    open: () => Promise.resolve(openGraph(path, source.decoder)),
  };
}

function openGraph(path: string, { layers, kvHeads, headSize, vocabulary }: Decoder): OpaqueModel & Disposable {
  const session = new Session(path);
  const emptyCache: Arrays = {};
  for (const layer of range(layers)) {
    for (const part of ["key", "value"]) {
      emptyCache[`past_key_values.${layer}.${part}`] = { data: new Float32Array(0), shape: [1, kvHeads, 0, headSize] };
    }
  }
  return {
    logits(tokens): NdArray {
      const { length } = tokens;
      const inputs = {
        input_ids: batchOfOne(tokens),
        position_ids: batchOfOne(range(length)),
        attention_mask: batchOfOne(new Int32Array(length).fill(1)),
        ...emptyCache,
      };
      const data = new Float32Array(length * vocabulary);
      session.run(inputs, { logits: { data, shape: [1, length, vocabulary] } });
      return { data, shape: [length, vocabulary] };
    },
    [Symbol.dispose]: () => session[Symbol.dispose](),
  };
}

function batchOfOne(values: ArrayLike<number>): NdArray<BigInt64Array> {
  return { data: BigInt64Array.from(values, BigInt), shape: [1, values.length] };
}
