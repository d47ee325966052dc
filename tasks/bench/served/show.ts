/** The results of the part `served`, and their table and plot. */
import { sumOf } from "../../../base/array.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import { drawSizePlot } from "../../../formats/size_plot.ts";
import { drawSvg } from "../../../formats/svg.ts";
import { table } from "../../cli/table.ts";
import type { Effort } from "../../options/effort.ts";
import { isGguf, isOurs, type Tool, TOOLS } from "../served_cases.ts";

/** The measurements of the file that one tool made in one preset's format. */
export interface ServedFile {
  readonly preset: string;
  readonly tool: Tool;
  /** The number of training steps for each block, if the tool trains. */
  readonly steps?: number;
  /** thinquant's `--effort`. */
  readonly effort?: Effort;
  readonly calibration: string;
  readonly bytes: number;
  /** The time from checkpoint to file. For thinquant, it includes generating the text `self`, but no scoring. */
  readonly seconds: number;
  /** The KL divergence from the dense model, on each text. */
  readonly kl: Readonly<Record<string, number>>;
}

/** The files of one model, and the settings with which they were made and scored. */
export interface Served {
  readonly protocol: { model: string; samples: number; seqLen: number; evalWindows: number; texts: string[] };
  readonly files: readonly ServedFile[];
}

/** Returns a tool's name, with its effort or its number of steps. The names of kept results depend on this text. */
export function toolLabel({ tool, steps, effort }: Pick<ServedFile, "tool" | "steps" | "effort">): string {
  if (effort) return `${tool}, ${effort}`;
  return steps ? `${tool}, ${steps} steps` : tool;
}

/** Returns the geometric mean of a file's KL divergences over the texts. */
export function meanKl({ kl }: ServedFile): number {
  return Math.exp(sumOf(Object.values(kl), Math.log) / Object.keys(kl).length);
}

/** Keeps, for each preset, tool and effort, the file from the calibration text that gave the lowest KL divergence. */
export function bestFiles(files: readonly ServedFile[]): ServedFile[] {
  const groups = Map.groupBy(files, ({ preset, tool, effort }) => `${preset} ${tool} ${effort}`);
  return [...groups.values()].map((group) => group.reduce((best, file) => meanKl(file) < meanKl(best) ? file : best));
}

/** Formats the results of one model as paragraphs for the terminal. */
export function showServed({ protocol, files }: Served): string[] {
  const { model, samples, seqLen, evalWindows } = protocol;
  const texts = Object.keys(files[0]?.kl ?? {});
  const best = bestFiles(files);
  // Only a peer's best file is compared with thinquant's.
  const klRatio = (file: ServedFile): string => {
    if (isOurs(file.tool) || !best.includes(file)) return "";
    const ours = best.filter(({ preset, tool }) => preset === file.preset && isOurs(tool));
    const labelOf = ({ tool, effort = "" }: Pick<ServedFile, "tool"> & { effort?: string }): string =>
      tool === "thinquant" ? effort : `ladder ${effort}`;
    return ours.map((our) => `${labelOf(our)} ${(meanKl(our) / meanKl(file)).toFixed(2)}×`.trim()).join(", ");
  };
  const header = ["preset", "tool", "calibration", "size", "time", ...texts.map((text) => `KL ${text}`)];
  const rows = files.map((file) => [
    file.preset,
    toolLabel(file),
    file.calibration,
    formatBytes(file.bytes),
    formatSeconds(file.seconds),
    ...texts.map((text) => file.kl[text].toFixed(4)),
    klRatio(file),
  ]);
  return [
    `Served formats of ${model}, calibrated on ${samples} × ${seqLen} tokens ` +
    `and scored on ${evalWindows} windows of each text`,
    table([[...header, "thinquant's KL / this KL"], ...rows]),
  ];
}

/** Plots KL divergence against file size as SVG, with a panel for each model and each program that scored it. */
export function drawServed(models: readonly Served[]): Promise<string> {
  const panels: { title: string; files: ServedFile[] }[] = [];
  for (const scorer of ["llama.cpp", "transformers"]) {
    for (const served of models) {
      const files = bestFiles(served.files).filter(({ preset }) => isGguf(preset) === (scorer === "llama.cpp"));
      const modelName = served.protocol.model.split("/").at(-1);
      if (files.length > 0) panels.push({ title: `${modelName} in ${scorer}`, files });
    }
  }
  const domain = [...new Set(panels.flatMap(({ files }) => files).sort(byTool).map(toolLabel))];
  const toolEncoding = { field: "toolLabel", type: "nominal", scale: { domain }, title: null } as const;
  return drawSvg({
    columns: 2,
    concat: panels.map(({ title, files }) => ({
      title,
      width: 280,
      height: 140,
      data: {
        values: files.map((file) => ({
          ...file,
          toolLabel: toolLabel(file),
          size: file.bytes / 2 ** 20,
          kl: meanKl(file),
        })),
      },
      encoding: {
        x: { field: "size", type: "quantitative", title: "Size, MiB", scale: { domain: sizeRange(files) } },
        y: { field: "kl", type: "quantitative", title: "KL from the dense model", axis: { tickCount: 5 } },
      },
      layer: [
        {
          mark: { type: "point", filled: true, size: 110, opacity: 1 },
          encoding: { color: toolEncoding, shape: toolEncoding },
        },
        {
          // The files of one preset lie above each other, so only the lowest gets a label.
          transform: [
            { joinaggregate: [{ op: "min", field: "kl", as: "minKl" }], groupby: ["preset"] },
            { filter: "datum.kl === datum.minKl" },
          ],
          mark: { type: "text", align: "left", dx: 9, fontSize: 10 },
          encoding: { text: { field: "preset" } },
        },
      ],
    })),
    background: "white",
  });
}

/** Plots one model's ladder beside llama.cpp's files of the same names, as SVG. */
export function drawLadder({ protocol, files }: Served): Promise<string> {
  const best = bestFiles(files);
  const rungs = best.filter(({ tool }) => tool === "thinquant-ladder");
  const theirs = best.filter(({ tool, preset }) =>
    tool === "llama.cpp" && rungs.some((rung) => rung.preset === preset)
  );
  // Files of nearly one size lie close together, so only the first of llama.cpp's gets a label, which names them all.
  const labelOf = (file: ServedFile): string => {
    const alike = theirs.filter(({ bytes }) => Math.abs(bytes / file.bytes - 1) < 0.03).sort((a, b) =>
      a.bytes - b.bytes
    );
    return alike[0] === file ? alike.map(({ preset }) => preset.toUpperCase()).join(", ") : "";
  };
  const points = [...rungs, ...theirs].map((file) => ({
    label: labelOf(file),
    bytes: file.bytes,
    kl: meanKl(file),
    series: isOurs(file.tool) ? "thinquant" : "llama.cpp",
  }));
  return drawSizePlot(points, protocol.model.split("/").at(-1));
}

/** Compares files by their tool, with thinquant first. */
export function byTool(a: ServedFile, b: ServedFile): number {
  return TOOLS.indexOf(a.tool) - TOOLS.indexOf(b.tool);
}

/** Returns the range of the size axis in MiB. It has margins, since files of one format have almost the same size. */
function sizeRange(files: readonly ServedFile[]): number[] {
  const sizes = files.map(({ bytes }) => bytes / 2 ** 20);
  return [0.95 * Math.min(...sizes), 1.07 * Math.max(...sizes)];
}
