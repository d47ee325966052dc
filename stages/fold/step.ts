import { range } from "../../base/array.ts";
import { sitesByBlock } from "../../models/decoder.ts";
import { cachedKeys } from "../../models/mixers/attention.ts";
import { hadamardCore } from "../../models/rotations/hadamard.ts";
import { isNormOutput, r4Sites, sitesProducedBy } from "../../models/sites.ts";
import { r1Place } from "../../models/transforms/places.ts";
import type { Step } from "../../workflow/graph.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { ROTATIONS } from "../complete/artifact.ts";
import { foldKey } from "../keys.ts";
import type { Run } from "../run.ts";
import { type FoldedModelDescription, writeDescription } from "./artifact.ts";
import { planBlock } from "./plan_block.ts";
import { isBlockWritten, writeBlock } from "./write_block.ts";
import { ENDS_FILE, writeEnds } from "./write_ends.ts";

/**
 * The fold stage. It writes a copy of the model with the rotations and the balance folded into its weights, and with
 * the transforms that must run at inference beside them. Without quantization, the copy gives the same logits.
 */
export function foldStep(run: Run, complete?: Step, balance?: Step): Step<FoldedModelDescription> {
  return {
    ...foldKey(run, complete, balance),
    build: (work, input) => fold(run, work, complete && input(complete), balance && input(balance)),
  };
}

/** Each block has its own file, so an interrupted run continues with the files that are missing. */
async function fold(
  run: Run,
  work: Workspace,
  rotations?: Artifact,
  balance?: Artifact,
): Promise<FoldedModelDescription> {
  const { model, recipe, reporter } = run;
  const { decoder } = model;
  const r1 = rotations ? await ROTATIONS.read(rotations, "r1") : undefined;
  reportWidthsWithoutHadamard(run, r1 !== undefined || recipe.balance.mode === "online");

  const remainingLayers = range(decoder.layers).filter((layer) => !isBlockWritten(work, decoder, layer));
  const done = Number(work.has(ENDS_FILE)) + decoder.layers - remainingLayers.length;
  using progress = reporter.progress("fold", decoder.layers + 1, { done });

  // The ends are the largest file. They come first, so that it is hashed and synced while the blocks are folded.
  const streamRotation = r1Place(decoder, recipe.onlineHadamards) === "weights" ? r1 : undefined;
  if (!work.has(ENDS_FILE)) {
    await work.write(ENDS_FILE, (path) => writeEnds(run, path, streamRotation), { aside: true });
    progress.advance();
  }

  // Folding several blocks at once saves little time, and leaves memory behind that grows with the model's depth.
  for (const layer of remainingLayers) {
    const plan = await planBlock(run, layer, { r1, rotations, balance });
    await writeBlock(run, work, layer, plan);
    progress.advance();
  }

  // Folding R1 gives the stream a mean of zero, and on such a stream a LayerNorm equals an RMSNorm.
  const norm = r1 ? "rms" : decoder.norm;
  return await writeDescription(work, { ...decoder, tied: false, norm }, model.dtype);
}

/**
 * Tells the user of each width that is to get a Hadamard transform although we cannot construct a Hadamard matrix of
 * that size. `transformsNormOutputs` says whether the run has R1 or the online balance.
 */
function reportWidthsWithoutHadamard({ model, recipe, reporter }: Run, transformsNormOutputs: boolean): void {
  const { r3, r4 } = recipe.onlineHadamards;
  const sites = sitesByBlock(model.decoder).flat();
  const widths: number[] = [];
  if (transformsNormOutputs) widths.push(...sites.filter(isNormOutput).map(({ width }) => width));
  if (transformsNormOutputs || r3) {
    const attentions = sitesProducedBy("attention", sites).map(({ producer }) => producer);
    widths.push(...attentions.flatMap((attention) => [attention.headSize, cachedKeys(attention).headSize]));
  }
  if (r4) widths.push(...r4Sites(sites).map(({ width }) => width));
  for (const width of new Set(widths)) {
    if (hadamardCore(width).exact) continue;
    reporter.info(
      `No Hadamard matrix of width ${width} can be built, so a fast transform with a random orthogonal factor ` +
        "takes its place.",
    );
  }
}
