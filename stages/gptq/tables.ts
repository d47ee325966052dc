/** Rounds the tensors outside the sites, in a format that quantizes them: embeddings, per-layer inputs and the head. */
import { spans, sumOf } from "../../base/array.ts";
import { nonFiniteError } from "../../base/errors.ts";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import { GramSum } from "../../kernels/gram.ts";
import { isFiniteOn } from "../../kernels/matrices.ts";
import { adoptRows } from "../../kernels/transfer.ts";
import { linearTensor, type Model } from "../../models/decoder.ts";
import { bytesIn } from "../../models/grids/block_type.ts";
import type { TypesByTensor } from "../../models/grids/allocation.ts";
import type { TensorTypes } from "../../models/grids/served/format.ts";
import { finalNorm } from "../../models/head.ts";
import { dampingOf, hasHessians, roundsByBlocks } from "../recipe.ts";
import type { Run } from "../run.ts";
import { QUANTIZED, type Streams } from "../streams.ts";
import { blockGptq } from "./block_gptq.ts";
import { type Factored, factorHessian, gptq } from "./gptq.ts";
import type { RoundingJob } from "./job.ts";

/** A table is rounded in pieces of about this many weights, which bounds the memory. */
const PIECE_WEIGHTS = 2 ** 23;

/** A model's tables, with what decides how they are rounded. */
interface Tables extends Pick<RoundingJob, "model" | "guides"> {
  readonly types: TypesByTensor;
  readonly tensorTypes: TensorTypes;
  /** Whether the file has one table for the embeddings and the head. */
  readonly tied: boolean;
}

/**
 * Writes `TABLES_FILE`. Given the hidden states after the last block, it rounds the head by GPTQ. It never refits the
 * head, because that would also move the embeddings if the two are tied.
 */
export async function writeTables(
  run: Run,
  path: string,
  { model, types, tensorTypes, tied, guides }: Tables,
  streams?: Streams,
): Promise<void> {
  const { backend, reporter } = run;
  const tables = Object.keys(types)
    .filter((name) => model.shapes.has(name) && !linearTensor(model.decoder, name) && !(tied && name === "embedding"))
    .map((name) => {
      const [height, width] = model.shapes.get(name)!;
      const type = tensorTypes.named(types[name]);
      return { name, type, height, width, pieces: spans(height, Math.ceil(PIECE_WEIGHTS / width)) };
    });
  using progress = reporter.progress("gptq, embeddings and head", sumOf(tables, ({ pieces }) => pieces.length));
  const head = tables.find(({ name }) => name === "head.weight");
  const byBlocks = head !== undefined && roundsByBlocks(run.recipe, head.type.grid());
  using factored = streams && hasHessians(run.recipe) ? await factorHead(run, model, streams, byBlocks) : undefined;
  const roundHead = byBlocks ? blockGptq : gptq;
  await using writer = await SafetensorsWriter.create(
    path,
    Object.fromEntries(
      tables.map(({ name, type, height, width }) => [name, { dtype: "U8", shape: [height, bytesIn(type, width)] }]),
    ),
  );
  for (const { name, type, width, pieces } of tables) {
    const grid = type.grid();
    for (const [start, end] of pieces) {
      using rows = await adoptRows(
        backend,
        [end - start, width],
        ([from, to]) => model.read(name, [start + from, start + to]),
      );
      const { codes, scales } = factored && name === "head.weight"
        ? await roundHead(backend, rows, grid, factored)
        : await grid.round(backend, rows, await grid.fit(backend, rows, { importance: guides(name)?.importance }));
      await writer.append(name, type.codec.encode(codes, scales));
      progress.advance();
    }
  }
  await writer.finish();
}

/** Sums and factors the Hessian of the head's input. */
async function factorHead(
  { backend, recipe }: Run,
  model: Model,
  streams: Streams,
  byBlocks: boolean,
): Promise<Factored> {
  using gram = new GramSum(backend, model.decoder.hidden);
  for (const window of streams.windows) {
    using stream = await streams.get(QUANTIZED, window);
    using hidden = await finalNorm(backend, model, stream.tensor);
    await gram.add(hidden);
  }
  using hessian = await gram.take();
  if (!await isFiniteOn(backend, hessian)) throw nonFiniteError("the head's input");
  return await factorHessian(backend, hessian, dampingOf(recipe, model.decoder.hidden), { byBlocks });
}
