/**
 * Predicts, for every tensor and each of ggml's types, the KL divergence that rounding the tensor to that type would
 * add.
 */
import { rowsOf } from "../../base/array.ts";
import { nonFiniteError } from "../../base/errors.ts";
import type { Backend } from "../../kernels/backend.ts";
import { compute } from "../../kernels/transfer.ts";
import { ggmlGrid } from "../../models/grids/ggml.ts";
import { type Losses, typesFor } from "../../models/grids/allocation.ts";
import type { Step } from "../../workflow/graph.ts";
import { Spool } from "../../workflow/spool.ts";
import { openFolded } from "../fold/artifact.ts";
import { roomFor } from "../footprint.ts";
import { lossesKey } from "../keys.ts";
import type { Calibration, Run } from "../run.ts";
import { evenlySpaced, measureSensitivities, type Sensitivity, type SensitivityJob } from "./sensitivity.ts";

// The losses only have to rank the tensors, so the backward pass reads a small part of the calibration text.
const ONE_WINDOW_IN = 8;
const MIN_WINDOWS = 4;
const MAX_WINDOW_TOKENS = 512;

/** Measures the `Losses` of `fold`, or of the user's model. They depend on no file's name, so all files share them. */
export function lossesStep(run: Run, calibration: Calibration, fold?: Step): Step<Losses> {
  // These two widths cover every type that can be tried: those with blocks of 256, and their stand-ins.
  const triedTypes = [...typesFor(256), ...typesFor(32)];
  return {
    ...lossesKey(run, calibration, fold, triedTypes),
    async build(work, input): Promise<Losses> {
      using folded = fold && await openFolded(input(fold));
      const model = folded ?? run.model;
      const room = roomFor("gptq", run);
      using spool = new Spool(run.backend, work.scratch, room);
      const { tokens } = await calibration.read(input);
      const count = Math.max(MIN_WINDOWS, Math.ceil(calibration.windows / ONE_WINDOW_IN));
      const windows = evenlySpaced(calibration.windows, count)
        .map((window) => rowsOf(tokens, window, window + 1).data.subarray(0, MAX_WINDOW_TOKENS));
      using progress = run.reporter.progress("gptq, each tensor's loss", 2 * (model.decoder.layers + 1));
      const onSegment = (): void => progress.advance();
      return await measureLosses({ backend: run.backend, model, windows, expertRoom: room.experts, onSegment }, spool);
    },
  };
}

/** Runs the backward pass over the job's windows, and tries every type on every tensor. */
export async function measureLosses(job: Omit<SensitivityJob, "onTensor">, spool: Spool): Promise<Losses> {
  const losses: Record<string, Losses[string]> = {};
  const onTensor = async (sensitivity: Sensitivity): Promise<void> => {
    losses[sensitivity.name] = await tryTypes(job.backend, sensitivity);
  };
  await measureSensitivities({ ...job, onTensor }, spool);
  return losses;
}

/**
 * Rounds a tensor's sample to each type that fits its rows, and takes the sample's relative error for that of every
 * row.
 */
async function tryTypes(backend: Backend, { name, sample, columns, total }: Sensitivity): Promise<Losses[string]> {
  const [rows, width] = sample.shape;
  const meanColumn = columns.reduce((sum, value) => sum + value) / width;
  if (!Number.isFinite(meanColumn + total)) throw nonFiniteError(name);
  const importance = columns.map((value) => meanColumn > 0 ? value / meanColumn : 1);
  const losses: Losses[string] = {};
  for (const type of typesFor(width)) {
    const grid = ggmlGrid(type);
    const scales = await grid.fit(backend, sample, { importance });
    using rounded = await grid.values(backend, await grid.round(backend, sample, scales));
    const { relativeErrors } = await compute(backend, (graph, put) => {
      const error = graph.sub(rounded, sample);
      const rowErrors = graph.matmul(graph.mul(error, error), put({ data: importance, shape: [width, 1] }));
      const rowEnergies = graph.add(graph.reduce("sum", graph.mul(sample, sample)), 1e-30);
      return { relativeErrors: graph.div(rowErrors, rowEnergies) };
    });
    losses[type] = total * relativeErrors.data.reduce((sum, error) => sum + error) / rows / width / 2;
  }
  return losses;
}
