import { parse, View } from "vega";
import { compile, type Config, type TopLevelSpec } from "vega-lite";

/** One of several charts side by side. */
export type Panel = Extract<TopLevelSpec, { hconcat: unknown }>["hconcat"][number];

const STYLE: Config = {
  font: "Helvetica, Arial, sans-serif",
  view: { stroke: null, continuousWidth: 400, continuousHeight: 220 },
  axis: { labelFontSize: 11, titleFontSize: 12, titleFontWeight: "normal", gridColor: "#e8e8e8" },
  legend: { labelFontSize: 11, titleFontWeight: "normal", labelLimit: 260 },
  title: { anchor: "start", fontSize: 13 },
};

/** Draws a Vega-Lite chart. Users' text belongs in its data or titles, which Vega escapes, never in a field name. */
export async function drawSvg(spec: TopLevelSpec): Promise<string> {
  const vegaSpec = compile(spec, { config: STYLE }).spec;
  const view = new View(parse(vegaSpec), { renderer: "none" });
  try {
    // XML does not allow control characters, even escaped.
    return (await view.toSVG()).replace(/\p{Cc}/gu, " ");
  } finally {
    view.finalize();
  }
}
