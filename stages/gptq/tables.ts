/** Rounds the tensors outside the sites, in a format that quantizes them: embeddings, per-layer inputs and the head. */
import { spans, sumOf } from "../../base/array.ts";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import { diagonalOn } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { linearTensor } from "../../models/decoder.ts";
import { bytesIn } from "../../models/grids/block_type.ts";
import type { TypesByTensor } from "../../models/grids/allocation.ts";
import type { TensorTypes } from "../../models/grids/served/format.ts";
import { loadTensor } from "../../models/load_block.ts";
import { blockWeights } from "../../models/sizes.ts";
import { dampingOf, roundsByBlocks } from "../recipe.ts";
import type { Run } from "../run.ts";
import { blockGptq } from "./block_gptq.ts";
import { factorHessian, gptq } from "./gptq.ts";
import type { RoundingJob } from "./job.ts";

/**
 * A table is rounded in pieces. With its garbage, a piece takes about four times the memory for each weight that the
 * stage's footprint counts for a block. So it has a quarter of a block's weights, within these bounds.
 */
const PIECE_SHARE_OF_BLOCK = 1 / 4;
const MIN_PIECE_WEIGHTS = 2 ** 19;
const MAX_PIECE_WEIGHTS = 2 ** 23;

/** A model's tables, with what decides how they are rounded. */
interface Tables extends Pick<RoundingJob, "model" | "guides" | "gridFor"> {
  readonly types: TypesByTensor;
  readonly tensorTypes: TensorTypes;
  /** Whether the file has one table for the embeddings and the head. */
  readonly tied: boolean;
}

/**
 * Writes `TABLES_FILE`. Given the Hessian of the head's input, which it frees, it rounds the head by GPTQ. It
 * never refits the head, because that would also move the embeddings if the two are tied.
 */
export async function writeTables(
  run: Run,
  path: string,
  { model, types, tensorTypes, tied, guides, gridFor }: Tables,
  headHessian?: Tensor,
): Promise<void> {
  const { backend, reporter } = run;
  const shareOfBlock = PIECE_SHARE_OF_BLOCK * blockWeights(model.decoder);
  const pieceWeights = Math.min(MAX_PIECE_WEIGHTS, Math.max(MIN_PIECE_WEIGHTS, shareOfBlock));
  const tables = Object.keys(types)
    .filter((name) => model.shapes.has(name) && !linearTensor(model.decoder, name) && !(tied && name === "embedding"))
    .map((name) => {
      const [height, width] = model.shapes.get(name)!;
      const type = tensorTypes.named(types[name]);
      return { name, type, height, width, pieces: spans(height, Math.ceil(pieceWeights / width)) };
    });
  using progress = reporter.progress("gptq, embeddings and head", sumOf(tables, ({ pieces }) => pieces.length));
  const head = tables.find(({ name }) => name === "head.weight");
  const headGrid = head && gridFor(head.name);
  const byBlocks = headGrid !== undefined && roundsByBlocks(run.recipe, headGrid);
  using hessian = headHessian;
  using factored = hessian &&
    await factorHessian(backend, hessian, await headDamping(run, hessian), {
      byBlocks,
      runLength: headGrid?.runLength,
    });
  hessian?.[Symbol.dispose]();
  const roundHead = byBlocks ? blockGptq : gptq;
  await using writer = await SafetensorsWriter.create(
    path,
    Object.fromEntries(
      tables.map(({ name, type, height, width }) => [name, { dtype: "U8", shape: [height, bytesIn(type, width)] }]),
    ),
  );
  for (const { name, type, pieces } of tables) {
    const grid = gridFor(name);
    const search = { importance: guides(name)?.importance };
    for (const [start, end] of pieces) {
      using rows = await loadTensor(backend, model, name, [start, end]);
      const { codes, scales } = factored && name === "head.weight"
        ? await roundHead(backend, rows, grid, factored)
        : await grid.round(backend, rows, await grid.fit(backend, rows, search), search);
      await writer.append(name, type.codec.encode(codes, scales));
      progress.advance();
    }
  }
  await writer.finish();
}

/**
 * The damping of the head's Hessian, as a share of its mean diagonal. No balance has shrunk the outlier channels of the
 * head's input, and they can make that mean several times as large as an ordinary channel's entry.
 */
async function headDamping({ backend, recipe }: Run, hessian: Tensor): Promise<number> {
  const [width] = hessian.shape;
  const damping = dampingOf(recipe, width);
  if (!recipe.rounding.refinement) return damping;
  const diagonal = Float64Array.from(await diagonalOn(backend, hessian)).sort();
  const mean = diagonal.reduce((sum, value) => sum + value) / width;
  return mean > 0 ? damping * Math.min(1, diagonal[width >> 1] / mean) : damping;
}
