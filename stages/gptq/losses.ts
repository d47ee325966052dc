/**
 * The step of the backward pass. It predicts, for every tensor and each type of its format, the KL divergence that rounding
 * the tensor to that type would add. If the recipe asks for them, it also stores the guides to the rounding.
 */
import { evenlySpaced, type NdArray, range, rowsOf } from "../../base/array.ts";
import { nonFiniteError } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import { bundle } from "../../kernels/tensor.ts";
import { adopt, downloadAll, evaluate } from "../../kernels/transfer.ts";
import type { Losses } from "../../models/grids/allocation.ts";
import type { BlockType } from "../../models/grids/block_type.ts";
import { triedTypes } from "../../models/grids/served/tensor_types.ts";
import type { Step } from "../../workflow/graph.ts";
import { Spool } from "../../workflow/spool.ts";
import { usesInt8 } from "../arithmetic.ts";
import { gradientWindowLength, gradientWindows } from "../backward/windows.ts";
import { readKeptStream } from "../capture/artifact.ts";
import { openFolded } from "../fold/artifact.ts";
import { roomFor } from "../footprint.ts";
import { lossesKey } from "../keys.ts";
import { hasHessians, passagesIn, type Recipe } from "../recipe.ts";
import type { Calibration, Run } from "../run.ts";
import { type RoundingGuide, writeGuides } from "./guides.ts";
import { type Guidance, measureSensitivities, type Sensitivity, type SensitivityJob } from "./sensitivity.ts";

/** The share of a short passage in which the model has not settled on a topic, which is 24 of its 64 tokens. */
const UNSETTLED_SHARE = 3 / 8;
/** A codebook takes ten times as long to try as another type, so it may be tried on only this share of a sample. */
const CODEBOOK_ROW_SHARE = 1 / 4;

/**
 * Measures the `Losses` of `fold`, or of the user's model. They depend on no file's name, so all files share them.
 * `balance` is the step that `fold` has folded, if there is one.
 */
export function lossesStep(run: Run, calibration: Calibration, fold?: Step, balance?: Step): Step<Losses> {
  const streams = run.recipe.balance.keepsStreams ? balance : undefined;
  const typesFor = (width: number): BlockType[] => triedTypesOf(run.recipe, width);
  // These two widths cover every type that can be tried: those with the largest blocks, and their stand-ins.
  const typeNames = [...typesFor(256), ...typesFor(32)].map(({ name }) => name);
  return {
    ...lossesKey(run, calibration, { fold, streams }, typeNames),
    async build(work, input): Promise<Losses> {
      using folded = fold && await openFolded(input(fold));
      const model = folded ?? run.model;
      const room = roomFor("gptq", run);
      using spool = new Spool(run.backend, work.scratch, room);
      const { tokens } = await calibration.read(input);
      const windows = gradientWindows(run.recipe, calibration.windows)
        .map((window) => rowsOf(tokens, window, window + 1).data.subarray(0, gradientWindowLength(run.recipe)));
      const guides = new Map<string, RoundingGuide>();
      const { isGuided, feedsRowsBack } = run.recipe.rounding;
      const guidance: Guidance = {
        tokenFactors: tokenFactors(run.recipe, calibration, windows[0].length - 1),
        hasHessians: hasHessians(run.recipe),
        feedsRowsBack,
        onGuide: (tensor, guide) => guides.set(tensor, guide),
      };
      const streamAfter: SensitivityJob["streamAfter"] = streams &&
        (async (layer, window) => adopt(run.backend, await readKeptStream(input(streams), layer, window)));
      const blockPasses = (streams ? 1 : 2) * model.decoder.layers;
      using progress = run.reporter.progress("gptq, each tensor's loss", blockPasses + 2);
      const losses = await measureLosses(
        {
          backend: run.backend,
          model,
          windows,
          expertRoom: room.experts,
          int8: usesInt8(run, "gradients"),
          guidance: isGuided ? guidance : undefined,
          streamAfter,
          onSegment: () => progress.advance(),
        },
        spool,
        typesFor,
        codebookRowShareOf(run.recipe),
      );
      if (isGuided) await writeGuides(work, guides);
      return losses;
    },
  };
}

/** The share of each tensor's sample on which the types with a codebook are tried. */
export function codebookRowShareOf({ rounding }: Recipe): number {
  return rounding.triesCodebooksOnFewerRows ? CODEBOOK_ROW_SHARE : 1;
}

/** The types that are tried on rows of this width. A format without tensor types needs the pass only for its guides. */
function triedTypesOf({ weightFormat }: Recipe, width: number): BlockType[] {
  if (weightFormat?.kind !== "served" || !weightFormat.format.tensorTypes) return [];
  return triedTypes(weightFormat.format.tensorTypes, weightFormat, width);
}

/**
 * The factors `[tokens, 1]` on the gradients, which leave out the start of each passage that the model wrote. While a
 * passage finds its topic, the early blocks are up to ten times as sensitive as in ordinary text, and would take the
 * bytes of the late ones. The window's first token stays, as the attention sink, and the rest make up for those left out.
 */
function tokenFactors(recipe: Recipe, { writer }: Calibration, tokens: number): NdArray {
  const { length } = passagesIn(recipe.windowLength, recipe.ownText);
  const skipped = writer ? Math.floor(length * UNSETTLED_SHARE) : 0;
  const factor = Math.sqrt(length / (length - skipped));
  const data = Float32Array.from(range(tokens), (position) => position % length < skipped ? 0 : factor);
  data[0] = 1;
  return { data, shape: [tokens, 1] };
}

/**
 * Runs the backward pass over the job's windows, and tries on each tensor the types for its width. Those with a codebook
 * get `codebookRowShare` of the tensor's sample.
 */
export async function measureLosses(
  job: Omit<SensitivityJob, "onTensor">,
  spool: Spool,
  typesFor: (width: number) => readonly BlockType[],
  codebookRowShare = 1,
): Promise<Losses> {
  const losses: Record<string, Losses[string]> = {};
  const onTensor = async (sensitivity: Sensitivity): Promise<void> => {
    const types = typesFor(sensitivity.sample.shape[1]);
    losses[sensitivity.name] = await tryTypes(job.backend, sensitivity, types, codebookRowShare);
  };
  await measureSensitivities({ ...job, onTensor }, spool);
  return losses;
}

/**
 * Rounds a tensor's sample to each of the `types`, and takes the sample's relative error for that of every row. All of
 * that stays on the device, so that a tensor takes one read-back.
 */
async function tryTypes(
  backend: Backend,
  sensitivity: Sensitivity,
  types: readonly BlockType[],
  codebookRowShare: number,
): Promise<Losses[string]> {
  const { name, columns, total } = sensitivity;
  const [sampleRows, width] = sensitivity.sample.shape;
  const meanColumn = columns.reduce((sum, value) => sum + value) / width;
  if (!Number.isFinite(meanColumn + total)) throw nonFiniteError(name);
  const importance = columns.map((value) => meanColumn > 0 ? value / meanColumn : 1);
  using factors = backend.upload({ data: importance, shape: [width, 1] });
  using relativeErrors = bundle<string>({});
  const search = { importance: sensitivity.importance ?? importance };
  for (const type of types) {
    const rows = Math.ceil(sampleRows * (type.grid().runLength ? codebookRowShare : 1));
    using indices = uploadVector(backend, evenlySpaced(sampleRows, rows));
    using tried = await backend.run((graph) => {
      const sample = graph.gather(sensitivity.sample, indices);
      return { sample, sampleColumns: graph.transpose(sample) };
    });
    const { sample, sampleColumns } = tried;
    using rounder = await type.grid().fitBlock!(backend, sample, search);
    using rounded = await rounder.nearest(sampleColumns, 0, search);
    relativeErrors[type.name] = await evaluate(backend, (graph) => {
      const errors = graph.transpose(graph.reshape(rounded.errors, [width, rows]));
      const rowErrors = graph.matmul(graph.mul(errors, errors), factors);
      const rowEnergies = graph.add(graph.reduce("sum", graph.mul(sample, sample)), 1e-30);
      return graph.div(rowErrors, rowEnergies);
    });
  }
  return mapValues(
    await downloadAll(backend, relativeErrors),
    ({ data }) => total * data.reduce((sum, error) => sum + error) / data.length / width / 2,
  );
}
