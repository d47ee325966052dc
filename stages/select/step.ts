import { type NdArray, rowsOf, toF64 } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { transpose } from "../../kernels/linalg/mod.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { attentionOf, rotationNames } from "../../models/rotations/names.ts";
import { madeBy } from "../../models/sites.ts";
import type { Step } from "../../workflow/graph.ts";
import type { Artifact } from "../../workflow/store.ts";
import { writeForPlots } from "../arrays.ts";
import { type CaptureSummary, readMoments, readSearch, shortlistSize } from "../capture/artifact.ts";
import { selectKey } from "../keys.ts";
import { isLearned } from "../recipe.ts";
import type { Run } from "../run.ts";
import { anchorRows, type NormMean } from "./anchors.ts";
import { SELECTION, type Selection, type SelectSummary } from "./artifact.ts";
import { rankWinners, selectionBound } from "./selection.ts";

/** Picks the activations U of each rotation that is learned, and says how much of the convex hull they miss. */
export function selectStep(run: Run, capture: Step<CaptureSummary>): Step<SelectSummary> {
  const { model: { decoder }, recipe } = run;
  const { selection, budget, addsNormMeans } = recipe.thinquant;
  const usesShortlist = selection !== "probe" && selection !== "anchors";
  if (usesShortlist && recipe.learned.r1 && budget > shortlistSize(decoder)) {
    throw new InputError(
      `--budget must be at most ${shortlistSize(decoder)} with --select ${selection}, not ${budget}.`,
    );
  }
  return {
    ...selectKey(run, capture),
    async build(work, input): Promise<SelectSummary> {
      const captured = input(capture);
      const selections: Record<string, Selection> = {};
      const rotations: SelectSummary["rotations"] = {};
      for (const name of rotationNames(decoder).filter((name) => isLearned(recipe, name))) {
        const size = attentionOf(name, decoder)?.heads ?? budget;
        const { vectors: winners, missProbability } = rankWinners(await readSearch(captured, name, "probe"));
        const rule = selection === "anchors" && name !== "r1" ? "probe" : selection;
        const ranked = rule === "probe"
          ? winners
          : rule === "anchors"
          ? await withMeans(captured, decoder, rowsOf(winners, 0, 1))
          : (await readSearch(captured, name, rule)).vectors;
        const selected = Math.min(size, ranked.shape[0]);
        const chosen = rowsOf(ranked, 0, selected);
        const rows = addsNormMeans && name === "r1" ? await withMeans(captured, decoder, chosen) : chosen;
        selections[name] = { selected: transpose(toF64(rows)), missProbability };
        await writeForPlots(work, `${name}.miss_probability`, missProbability);
        const missed = missProbability.data[selected - 1];
        const bound = selectionBound(captured.summary.searches[name].largestNorm, missed);
        rotations[name] = {
          selected,
          winners: winners.shape[0],
          ...(rule === "probe" && { missProbability: missed, bound }),
        };
      }
      await SELECTION.write(work, selections);
      return { rotations };
    },
  };
}

async function withMeans(capture: Artifact, decoder: Decoder, activations: NdArray): Promise<NdArray> {
  const norms: NormMean[] = [];
  for (const [layer, sites] of sitesByBlock(decoder).entries()) {
    const moments = await readMoments(capture, layer);
    for (const { name: site } of madeBy("norm", sites)) {
      norms.push({ mean: moments[`${site}.mean`].data, readerNorm: moments[`${site}.readerNorm`].data[0] });
    }
  }
  return anchorRows(norms, activations);
}
