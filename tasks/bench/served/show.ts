import { sumOf } from "../../../base/array.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import { drawSvg } from "../../../formats/svg.ts";
import { table } from "../../cli/table.ts";
import { isGguf, type Tool, TOOLS } from "../served_cases.ts";

/** One tool's file of a preset's format. */
export interface ServedFile {
  readonly preset: string;
  readonly tool: Tool;
  /** For each block, if the tool trains. */
  readonly steps?: number;
  readonly calibration: string;
  readonly bytes: number;
  /** From checkpoint to quantized weights. Ours includes writing the model's own text. */
  readonly seconds: number;
  /** From the dense model, by text. */
  readonly kl: Readonly<Record<string, number>>;
}

/** The files of one model. */
export interface Served {
  readonly protocol: { model: string; samples: number; seqLen: number; evalWindows: number; texts: string[] };
  readonly files: readonly ServedFile[];
}

/** A tool's name, with the steps that it was given. */
export function makerOf({ tool, steps }: Pick<ServedFile, "tool" | "steps">): string {
  return steps ? `${tool}, ${steps} steps` : tool;
}

/** A file's KL as a geometric mean over the texts. */
export function meanKl({ kl }: ServedFile): number {
  return Math.exp(sumOf(Object.values(kl), Math.log) / Object.keys(kl).length);
}

/** Of each tool's files of a preset, the one from the calibration text that suits it best. */
export function bestFiles(files: readonly ServedFile[]): ServedFile[] {
  return [...Map.groupBy(files, ({ preset, tool }) => `${preset} ${tool}`).values()]
    .map((own) => own.reduce((a, b) => meanKl(b) < meanKl(a) ? b : a));
}

/** The files for people to read. */
export function showServed({ protocol: { model, samples, seqLen, evalWindows }, files }: Served): string[] {
  const [texts, best] = [Object.keys(files[0]?.kl ?? {}), bestFiles(files)];
  const lead = (file: ServedFile): string => {
    const ours = best.find(({ preset, tool }) => preset === file.preset && tool === "thinquant");
    return ours && ours !== file && best.includes(file) ? `${(meanKl(ours) / meanKl(file)).toFixed(2)}×` : "";
  };
  return [
    `Served formats: ${model}, from ${samples} × ${seqLen} tokens, scored on ${evalWindows} windows of each text`,
    table([
      ["preset", "tool", "calibration", "size", "time", ...texts.map((text) => `KL ${text}`), "our KL against it"],
      ...files.map((file) => [
        file.preset,
        makerOf(file),
        file.calibration,
        formatBytes(file.bytes),
        formatSeconds(file.seconds),
        ...texts.map((text) => file.kl[text].toFixed(4)),
        lead(file),
      ]),
    ]),
  ];
}

/** KL against size, with a panel for each model and each program that scored it. */
export function drawServed(models: readonly Served[]): Promise<string> {
  const panels = [true, false].flatMap((gguf) =>
    models.map(({ protocol: { model }, files }) => ({
      title: `${model.split("/").at(-1)} in ${gguf ? "llama.cpp" : "transformers"}`,
      files: bestFiles(files).filter(({ preset }) => isGguf(preset) === gguf),
    }))
  ).filter(({ files }) => files.length > 0);
  const domain = [...new Set(panels.flatMap(({ files }) => files).sort(byTool).map(makerOf))];
  const maker = { field: "maker", type: "nominal", scale: { domain }, title: null } as const;
  return drawSvg({
    columns: 2,
    concat: panels.map(({ title, files }) => ({
      title,
      width: 280,
      height: 140,
      data: {
        values: files.map((file) => ({ ...file, maker: makerOf(file), size: file.bytes / 2 ** 20, kl: meanKl(file) })),
      },
      encoding: {
        x: { field: "size", type: "quantitative", title: "Size, MiB", scale: { domain: sizeRange(files) } },
        y: { field: "kl", type: "quantitative", title: "KL from the dense model", axis: { tickCount: 5 } },
      },
      layer: [
        { mark: { type: "point", filled: true, size: 110, opacity: 1 }, encoding: { color: maker, shape: maker } },
        {
          // A preset's files stand above each other, so only the lowest is named.
          transform: [
            { joinaggregate: [{ op: "min", field: "kl", as: "least" }], groupby: ["preset"] },
            { filter: "datum.kl === datum.least" },
          ],
          mark: { type: "text", align: "left", dx: 9, fontSize: 10 },
          encoding: { text: { field: "preset" } },
        },
      ],
    })),
    background: "white",
  });
}

/** Orders files with ours first. */
export function byTool(a: ServedFile, b: ServedFile): number {
  return TOOLS.indexOf(a.tool) - TOOLS.indexOf(b.tool);
}

/** In MiB, with room around the files, since those of one name differ by a few bytes. */
function sizeRange(files: readonly ServedFile[]): number[] {
  const sizes = files.map(({ bytes }) => bytes / 2 ** 20);
  return [0.95 * Math.min(...sizes), 1.07 * Math.max(...sizes)];
}
