/** The section of the report that shows how the run changed the outliers of the activations. */
import { transpose } from "../../kernels/linalg/mod.ts";
import { applyRotation } from "../../models/rotations/rotation.ts";
import { ROTATIONS } from "../../stages/complete/artifact.ts";
import { openFolded } from "../../stages/fold/artifact.ts";
import { SELECTION, type SelectSummary } from "../../stages/select/artifact.ts";
import { artifactOf, type FinishedRun } from "./finished_run.ts";
import { chart, type Content, noData, paragraph, table } from "./html.ts";
import { type Outliers, outliersByBlock, outliersOf } from "./outliers.ts";

/** How many tokens are measured. Few are used, because two models must be run on them for every report. */
const MAX_TOKENS = 128;
/** The number of points in a plot by channel. For wider inputs, a point is the maximum of adjacent channels. */
const MAX_POINTS = 256;

/** The outliers of each block's sites, in the model before and after the `fold` stage. */
type Comparison = Record<"before" | "after", Record<string, Outliers>[]>;

/** A point on the line of one `model`, in the panel of one `site`. */
interface Point {
  readonly model: string;
  readonly site: string;
  readonly x: number;
  readonly y: number;
}

const COLOR = {
  field: "model",
  type: "nominal",
  title: null,
  scale: { domain: ["before", "after"], range: ["#d9822b", "#2b6cb0"] },
  legend: { orient: "top" },
} as const;

/** Compares the inputs of the quantizers in the original model with those in the folded model. */
export async function activationsSection(finished: FinishedRun): Promise<Content> {
  const { backend, model } = finished.prepared.run;
  const { text } = finished.prepared.scores[0];
  const fold = artifactOf(finished, "fold");
  if (!fold) return noData("This run neither rotates nor scales the model, so its activations stay as they are.");
  const tokens = text.tokens.data.subarray(0, Math.min(MAX_TOKENS, text.tokens.shape[1]));
  using folded = await openFolded(fold);
  const comparison = {
    before: await outliersByBlock(backend, model, tokens),
    after: await outliersByBlock(backend, folded, tokens),
  };
  const byBlock = pointsByBlock(comparison);
  const byChannel = sitesOf(byBlock).flatMap((site) => pointsByChannel(comparison, site));
  return [
    paragraph(
      `These plots show the inputs of the quantizers on the first ${tokens.length} tokens of ${text.name}. `,
      "They compare the original model with the model after all of this run's folded and online transforms. ",
      "Each vector is divided by its root mean square. Its largest entry then sets the quantizer's step size, ",
      "so lower is better.",
    ),
    await panelsBySite(byBlock, "Block", "Mean of the largest entry"),
    paragraph("The next plots show each site by channel, in the block where it had the largest outliers."),
    await panelsBySite(byChannel, "Channel", "Largest entry"),
    await selectedActivationsTable(finished),
  ];
}

function sitesOf(points: readonly Point[]): string[] {
  return [...new Set(points.map(({ site }) => site))];
}

/** Returns the crest factor of every site in every block. */
function pointsByBlock(comparison: Comparison): Point[] {
  return Object.entries(comparison).flatMap(([model, blocks]) =>
    blocks.flatMap((sites, block) =>
      Object.entries(sites).map(([site, { crest }]) => ({ model, site, x: block, y: crest }))
    )
  );
}

/** Returns the largest magnitude in each channel of a site, in the block where the original model is worst. */
function pointsByChannel(comparison: Comparison, site: string): Point[] {
  const originalCrests = comparison.before.map((sites) => sites[site]?.crest ?? 0);
  const worstBlock = originalCrests.indexOf(Math.max(...originalCrests));
  const points: Point[] = [];
  for (const [model, blocks] of Object.entries(comparison)) {
    const { channels } = blocks[worstBlock][site];
    const channelsPerPoint = Math.ceil(channels.length / MAX_POINTS);
    for (let x = 0; x < channels.length; x += channelsPerPoint) {
      const y = Math.max(...channels.subarray(x, x + channelsPerPoint));
      points.push({ model, site: `${site}, block ${worstBlock}`, x, y });
    }
  }
  return points;
}

function panelsBySite(points: readonly Point[], xTitle: string, yTitle: string): Promise<Content> {
  return chart({
    data: { values: points },
    facet: { field: "site", type: "nominal", sort: sitesOf(points), title: null, header: { labelFontSize: 12 } },
    spec: {
      width: 185,
      height: 170,
      mark: { type: "line", strokeWidth: 1.4, point: xTitle === "Block" ? { size: 14 } : false },
      encoding: {
        x: { field: "x", type: "quantitative", title: xTitle, scale: { nice: false }, axis: { tickMinStep: 1 } },
        y: { field: "y", type: "quantitative", title: yTitle },
        color: COLOR,
      },
    },
    resolve: { scale: { x: "independent" } },
  });
}

/** Shows the crest factor of the activations that R1 is learned from: unrotated, under R0 and under R1. */
async function selectedActivationsTable(finished: FinishedRun): Promise<Content> {
  const select = artifactOf<SelectSummary>(finished, "select");
  if (!select?.summary.rotations.r1) return undefined;
  const { selected } = await SELECTION.read(select, "r1");
  const activations = transpose(selected);
  const r1 = await ROTATIONS.read(artifactOf(finished, "complete")!, "r1");
  const r0 = { signs: r1.signs, core: r1.core };
  const versions = [activations, await applyRotation(r0, activations), await applyRotation(r1, activations)];
  const crests = versions.map((vectors) => outliersOf(vectors).crest.toFixed(2));
  const count = activations.shape[0];
  return table(
    [`The ${count} activations that R1 is learned from`, "Unrotated", "After the Hadamard matrix R0", "After R1"],
    [["Mean of the largest entry", ...crests]],
  );
}
