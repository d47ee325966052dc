import { parse, View } from "vega";
import { compile, type Config, type TopLevelSpec } from "vega-lite";
import { isRecord, mapValues } from "../base/records.ts";

/** One of several charts side by side. */
export type Panel = Extract<TopLevelSpec, { hconcat: unknown }>["hconcat"][number];

const STYLE: Config = {
  font: "Helvetica, Arial, sans-serif",
  view: { stroke: null, continuousWidth: 400, continuousHeight: 220 },
  axis: { labelFontSize: 11, titleFontSize: 12, titleFontWeight: "normal", gridColor: "#e8e8e8" },
  legend: { labelFontSize: 11, titleFontWeight: "normal", labelLimit: 260 },
  title: { anchor: "start", fontSize: 13 },
  // Vega-Lite would describe each mark by an expression, into which it pastes the axes' titles without escaping them.
  mark: { aria: false },
};

/** XML does not allow these characters, even escaped, or Vega's expressions take them for the end of a line. */
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\ufffe\uffff]/gu;

/**
 * Draws a Vega-Lite chart. Users' text, such as a file's name, stays text in the chart's data, titles, domains and sort
 * orders. It must never be part of a field's name or of an expression.
 */
export async function drawSvg(spec: TopLevelSpec): Promise<string> {
  const vegaSpec = compile(withPlainStrings(spec) as TopLevelSpec, { config: STYLE }).spec;
  const view = new View(parse(vegaSpec), { renderer: "none" });
  try {
    return await view.toSVG();
  } finally {
    view.finalize();
  }
}

/** Applies `plainString` to every string in a spec, so that a value in the data still equals its copy in a domain. */
function withPlainStrings(value: unknown): unknown {
  if (typeof value === "string") return plainString(value);
  if (Array.isArray(value)) return value.map(withPlainStrings);
  return isRecord(value) ? mapValues(value, withPlainStrings) : value;
}

function plainString(text: string): string {
  const printable = text.replace(UNPRINTABLE, " ");
  // Vega's parser takes these strings for identifiers, even in quotes. A space at the end is not drawn.
  const isReserved = printable === "if" || printable in Object.prototype;
  return isReserved ? `${printable} ` : printable;
}
