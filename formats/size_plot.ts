/** The plot by which quantized files are compared: their KL divergence and top-1 agreement against their size. */
import { drawSvg, type Panel } from "./svg.ts";

/** One file in the plot. */
export interface SizePoint {
  readonly label: string;
  readonly bytes: number;
  readonly kl: number;
  /** The standard error of `kl`, which is drawn as a bar to either side. */
  readonly klError?: number;
  /** The share of tokens at which the file and the original model find the same token likeliest. */
  readonly top1?: number;
  readonly top1Error?: number;
  /** Points of one series have one colour, and are joined by a line. A point without a series stands alone. */
  readonly series?: string;
}

/** A point as one panel draws it. Its bar reaches from `low` to `high`. */
interface Datum {
  readonly label: string;
  readonly series?: string;
  /** What the legend calls its colour. */
  readonly legend: string;
  readonly size: number;
  readonly value: number;
  readonly low: number;
  readonly high: number;
}

/** The KL of a lossless file is rounding noise, which would stretch a logarithmic axis over many empty decades. */
const MIN_PLOTTED_KL = 1e-6;

/** What the legend calls the points that belong to no series. */
const LONE_POINTS = "other files";

/** Draws the points as SVG: KL on a logarithmic axis and, if any point has it, top-1 agreement in a second panel. */
export function drawSizePlot(points: readonly SizePoint[], title?: string): Promise<string> {
  const unit = unitOf(points);
  const datumOf = ({ label, series, bytes }: SizePoint, value: number, error: number): Datum => (
    {
      label,
      series,
      legend: series ?? LONE_POINTS,
      size: bytes / unit.bytes,
      value,
      low: value - error,
      high: value + error,
    }
  );
  const sizeTitle = `Size, ${unit.name}`;

  const klData = points.map((point) => datumOf(point, point.kl, point.klError ?? 0));
  const lossy = klData.filter(({ value }) => value >= MIN_PLOTTED_KL);
  // A logarithmic axis has no place for a bar that reaches zero.
  const logData = lossy.map((datum) => ({ ...datum, low: Math.max(datum.low, datum.value / 10) }));
  const isLog = logData.length > 0;
  const klTitle = "KL divergence";
  const panels = [panelOf(isLog ? logData : klData, { sizeTitle, title: klTitle, isLog, labelsAbove: true })];

  const top1Data = points.filter(({ top1 }) => top1 !== undefined)
    .map((point) => datumOf(point, 100 * point.top1!, 100 * (point.top1Error ?? 0)));
  if (top1Data.length > 0) {
    const top1Title = "Top-1 agreement, %";
    panels.push(panelOf(top1Data, { sizeTitle, title: top1Title, isLog: false, labelsAbove: false }));
  }
  return drawSvg({ title, hconcat: panels });
}

function unitOf(points: readonly SizePoint[]): { name: string; bytes: number } {
  const largest = Math.max(...points.map(({ bytes }) => bytes));
  if (largest >= 1e9) return { name: "GB", bytes: 1e9 };
  return largest >= 1e6 ? { name: "MB", bytes: 1e6 } : { name: "kB", bytes: 1e3 };
}

/** Gives the range of an axis, which is at least `minShare` of its values wide, so that close values look close. */
function rangeOf(values: readonly number[], minShare: number): [number, number] {
  const least = Math.min(...values);
  const most = Math.max(...values);
  const middle = (least + most) / 2;
  return [Math.min(least, middle * (1 - minShare / 2)), Math.max(most, middle * (1 + minShare / 2))];
}

/** Labels go to the right of their points: above a falling line, and below a rising one. */
function panelOf(
  values: readonly Datum[],
  { sizeTitle, title, isLog, labelsAbove }: { sizeTitle: string; title: string; isLog: boolean; labelsAbove: boolean },
): Panel {
  const hasLegend = new Set(values.map(({ series }) => series)).size > 1;
  const color = hasLegend ? { color: { field: "legend", type: "nominal", sort: null, title: null } } as const : {};
  const ends = values.flatMap(({ low, high }) => [low, high]);
  const y = {
    field: "value",
    type: "quantitative",
    title,
    scale: { type: isLog ? "log" : "linear", domain: rangeOf(ends, isLog ? 0.1 : 0.01), nice: false, padding: 24 },
    axis: { format: ".6~g", tickCount: 6 },
  } as const;
  return {
    width: 340,
    height: 260,
    data: { values: [...values] },
    encoding: {
      x: {
        field: "size",
        type: "quantitative",
        title: sizeTitle,
        scale: { domain: rangeOf(values.map(({ size }) => size), 0.1), nice: false, padding: 52 },
        axis: { format: ".6~g", tickCount: 6 },
      },
    },
    layer: [
      {
        data: { values: values.filter(({ series }) => series !== undefined) },
        mark: "line",
        encoding: { y, ...color },
      },
      { mark: "rule", encoding: { y: { ...y, field: "low" }, y2: { field: "high" }, ...color } },
      { mark: { type: "point", filled: true, size: 60, opacity: 1 }, encoding: { y, ...color } },
      {
        mark: { type: "text", align: "left", dx: 6, dy: labelsAbove ? -8 : 9, fontSize: 10, limit: 200 },
        encoding: { y, text: { field: "label" } },
      },
    ],
  };
}
