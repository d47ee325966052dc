/**
 * The step that sums the Hessians of the unquantized model. They depend on no grid, so all files of a ladder can be
 * rounded from them without a pass of their own through the model.
 */
import { range } from "../../base/array.ts";
import { bundle } from "../../kernels/tensor.ts";
import type { Positions } from "../../models/block.ts";
import { type Model, sitesOf } from "../../models/decoder.ts";
import { int8Weights } from "../../models/int8.ts";
import { loadBlock } from "../../models/load_block.ts";
import { loadPositions } from "../../models/positions.ts";
import type { Step } from "../../workflow/graph.ts";
import { releaseFreedMemory } from "../../workflow/memory.ts";
import type { Workspace } from "../../workflow/store.ts";
import { roundsWithInt8Experts, usesInt8 } from "../arithmetic.ts";
import { openFolded } from "../fold/artifact.ts";
import { roomFor } from "../footprint.ts";
import { hessiansKey } from "../keys.ts";
import type { Calibration, Run, Tokens } from "../run.ts";
import { Streams } from "../streams.ts";
import { BlockCalibration } from "./block_calibration.ts";
import { expertArithmetic, statisticsSettings } from "./calibrate.ts";
import { sumExpertHessians } from "./experts.ts";
import { headHessian } from "./head_hessian.ts";
import { HEAD_INPUT, writeHessian } from "./hessian_files.ts";

/** The summary of the step. */
export interface HessiansSummary {
  readonly tokens: number;
}

/** A pass of the calibration text through the unquantized model. Its checkpoints count the finished blocks. */
interface Pass {
  readonly run: Run;
  readonly model: Model;
  readonly work: Workspace<number>;
  readonly tokens: Tokens["tokens"];
  readonly streams: Streams;
  readonly positions: Positions;
  /** The bytes that a block's experts may keep on the device. */
  readonly expertRoom: number;
}

/** Stores the Hessian of every site of `fold`, or of the user's model, and that of the head's input. */
export function hessiansStep(run: Run, calibration: Calibration, fold?: Step): Step<HessiansSummary> {
  return {
    ...hessiansKey(run, calibration, fold),
    async build(work: Workspace<number>, input): Promise<HessiansSummary> {
      const { backend, reporter } = run;
      using folded = fold && await openFolded(input(fold));
      const model = folded ?? run.model;
      const { layers } = model.decoder;
      const { tokens } = await calibration.read(input);
      const room = roomFor("gptq", run);
      using streams = await Streams.open(backend, model, tokens, work, room);
      using positions = loadPositions(backend, model.decoder, tokens.shape[1]);
      const done = work.resumed?.state ?? 0;
      using progress = reporter.progress("gptq, shared Hessians", layers, { done });
      for (const layer of range(layers).slice(done)) {
        await sumBlock({ run, model, work, tokens, streams, positions, expertRoom: room.experts }, layer);
        await work.checkpoint(layer + 1, streams.snapshot());
        progress.advance();
      }
      using hessian = await headHessian(backend, model, streams);
      await writeHessian(backend, work, HEAD_INPUT, hessian);
      return { tokens: tokens.data.length };
    },
  };
}

/** Stores the Hessians of one block, and takes the windows through it. */
async function sumBlock(pass: Pass, layer: number): Promise<void> {
  const { run, model, work, tokens, streams, positions, expertRoom } = pass;
  const { backend } = run;
  const sites = sitesOf(model.decoder, layer);
  const network = { model, scheme: {}, weightsAhead: streams.weightsAhead };
  using originals = await loadBlock(backend, network, layer, expertRoom, { int8: roundsWithInt8Experts(run) });
  const hadamard = usesInt8(run, "hadamardRounding");
  const isInt8 = hadamard || usesInt8(run, "rounding");
  using int8Copies = isInt8 ? await int8Weights(backend, sites, originals, { hadamard }) : bundle({});
  const block = { decoder: model.decoder, layer, weights: { ...originals, ...int8Copies }, scheme: {}, positions };
  const settings = statisticsSettings(run, tokens);
  const windows = new BlockCalibration(backend, streams, { sites, quantized: block }, settings, () => {});

  for (const site of sites) {
    releaseFreedMemory(run.budget);
    if (site.experts) {
      const job = {
        backend,
        model,
        block,
        site,
        method: settings.method,
        needsBound: false,
        textShape: tokens.shape,
        room: expertRoom,
        ...expertArithmetic(run),
      };
      await windows.stayAt(
        site,
        (visit) => sumExpertHessians(job, visit, (name, hessian) => writeHessian(backend, work, name, hessian)),
      );
      continue;
    }
    using statistics = await windows.statisticsAt(site);
    await writeHessian(backend, work, `blocks.${layer}.${site.name}`, statistics.hessian!);
  }
  await windows.finish();
}
