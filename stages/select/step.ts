import { type NdArray, rowsOf, toF64 } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { transpose } from "../../kernels/linalg/mod.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { attentionOf, rotationNames } from "../../models/rotations/names.ts";
import { sitesProducedBy } from "../../models/sites.ts";
import type { Step } from "../../workflow/graph.ts";
import type { Artifact } from "../../workflow/store.ts";
import { writeForPlots } from "../arrays.ts";
import { type CaptureSummary, readMoments, readSearch, shortlistSize } from "../capture/artifact.ts";
import { selectKey } from "../keys.ts";
import { isLearned } from "../recipe.ts";
import type { Run } from "../run.ts";
import { anchorRows, type NormMean } from "./anchors.ts";
import { SELECTION, type Selection, type SelectionSummary, type SelectSummary } from "./artifact.ts";
import { rankWinners, selectionBound } from "./selection.ts";

/** The select stage. For each rotation that is learned, it picks from capture's candidates the activations U. */
export function selectStep(run: Run, capture: Step<CaptureSummary>): Step<SelectSummary> {
  const { model, recipe } = run;
  checkBudget(run);
  return {
    ...selectKey(run, capture),
    async build(work, input): Promise<SelectSummary> {
      const selections: Record<string, Selection> = {};
      const summaries: SelectSummary["rotations"] = {};
      for (const rotation of rotationNames(model.decoder)) {
        if (!isLearned(recipe, rotation)) continue;
        const { selection, summary } = await selectFor(run, input(capture), rotation);
        selections[rotation] = selection;
        summaries[rotation] = summary;
        await writeForPlots(work, `${rotation}.miss_probability`, selection.missProbability);
      }
      await SELECTION.write(work, selections);
      return { rotations: summaries };
    },
  };
}

/** Refuses, before any work is done, a budget that is larger than the shortlist that capture will keep. */
function checkBudget({ model, recipe }: Run): void {
  const { selection, budget } = recipe.thinquant;
  const usesShortlist = selection !== "probe" && selection !== "anchors";
  const maxBudget = shortlistSize(model.decoder);
  if (usesShortlist && recipe.learned.r1 && budget > maxBudget) {
    throw new InputError(`--budget must be at most ${maxBudget} with --select ${selection}, not ${budget}.`);
  }
}

async function selectFor(
  { model: { decoder }, recipe: { thinquant } }: Run,
  capture: Artifact<CaptureSummary>,
  rotation: string,
): Promise<{ selection: Selection; summary: SelectionSummary }> {
  const isR1 = rotation === "r1";
  const budget = attentionOf(rotation, decoder)?.heads ?? thinquant.budget;
  // The anchors are means of norms, which say nothing about the values that R2 rotates.
  const rule = thinquant.selection === "anchors" && !isR1 ? "probe" : thinquant.selection;
  const { vectors: winners, missProbability } = rankWinners(await readSearch(capture, rotation, "probe"), budget);

  let ranked: NdArray;
  if (rule === "probe") ranked = winners;
  else if (rule === "anchors") ranked = await withNormMeans(capture, decoder, rowsOf(winners, 0, 1));
  else ranked = (await readSearch(capture, rotation, rule)).vectors;

  const count = Math.min(budget, ranked.shape[0]);
  let rows = rowsOf(ranked, 0, count);
  if (isR1 && thinquant.addsNormMeans) rows = await withNormMeans(capture, decoder, rows);

  const selection = { selected: transpose(toF64(rows)), missProbability };
  const counts = { selected: count, winners: missProbability.shape[0] };
  if (rule !== "probe") return { selection, summary: counts };
  const missed = missProbability.data[count - 1];
  const bound = selectionBound(capture.summary.searches[rotation].largestNorm, missed);
  return { selection, summary: { ...counts, missProbability: missed, bound } };
}

/** Reads the mean of every norm of the model, and gives the `anchorRows` of those means and `activations`. */
async function withNormMeans(capture: Artifact, decoder: Decoder, activations: NdArray): Promise<NdArray> {
  const norms: NormMean[] = [];
  for (const [layer, sites] of sitesByBlock(decoder).entries()) {
    const moments = await readMoments(capture, layer);
    for (const { name } of sitesProducedBy("norm", sites)) {
      norms.push({ mean: moments[`${name}.mean`].data, readerNorm: moments[`${name}.readerNorm`].data[0] });
    }
  }
  return anchorRows(norms, activations);
}
