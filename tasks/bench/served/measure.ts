/** The part `served`, which quantizes a model to each served format with several tools, and scores all the files. */
import { basename, extname, join, resolve } from "node:path";
import { sumOf } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import { canonicalJson } from "../../../formats/json.ts";
import { SELF, splitReferences } from "../../../formats/text/references.ts";
import type { Effort } from "../../options/effort.ts";
import type { Options } from "../../options/schema.ts";
import type { WindowFiles } from "../jobs/passes.ts";
import type { Python } from "../python.ts";
import type { Runner } from "../runner.ts";
import { isGguf, isOurs, type Tool, toolsFor } from "../served_cases.ts";
import type { Settings } from "../settings.ts";
import { textPaths } from "../source_text.ts";
import { secondsSince } from "../timing.ts";
import { cached, openProtocolFolder, readAllResults, readResults, shortHash } from "./keep_folder.ts";
import { LlamaCpp } from "./llama_cpp.ts";
import { drawLadder, drawServed, type Served, type ServedFile, toolLabel } from "./show.ts";

/** One file to make: a format, the tool that quantizes to it, and the calibration text. */
interface Case {
  readonly preset: string;
  readonly tool: Tool;
  readonly calibration: string;
  /** Only thinquant has one. */
  readonly effort?: Effort;
}

/** What all cases share. */
interface Context {
  readonly runner: Runner;
  readonly settings: Settings;
  readonly python?: Python;
  readonly llama: LlamaCpp;
  /** The folder in which the results for this model and these texts are kept. */
  readonly folder: string;
  /** The texts to score. */
  readonly texts: string[];
  /** The options that every run of thinquant gets. */
  readonly runOptions: Partial<Options>;
}

/**
 * Makes and scores each file that the `--keep` folder does not hold yet, so that the cases can be spread over several
 * runs. Returns all of the folder's files for this model and these texts. The plot that it writes covers all models.
 */
export async function measureServed(runner: Runner, settings: Settings, python?: Python): Promise<Served> {
  const { model, samples, seqLen, evalWindows } = settings;
  const root = resolve(settings.keep ?? runner.tempFolder().path);
  const cases = listCases(settings, await splitReferences(settings.calibrations));
  const protocol = { model, samples, seqLen, evalWindows, texts: await splitReferences(settings.texts) };

  const pythonCase = cases.find(({ preset, tool }) => !isGguf(preset) || tool === "autoround");
  if (pythonCase && !python?.versions.llmcompressor) {
    throw new InputError(
      `${pythonCase.preset} by ${pythonCase.tool} needs the peers' Python. Add --setup-peers or --python.`,
    );
  }
  const llama = new LlamaCpp(runner, settings);
  if (settings.presets.some(isGguf)) await llama.checkInstalled();

  const folder = await openProtocolFolder(root, protocol);
  const texts = await textPaths(protocol.texts, folder);
  const runOptions = { model, samples, seqLen, evalWindows, store: join(root, "store") };
  const context = { runner, settings, python, llama, folder, texts, runOptions };
  for (const servedCase of cases) await measureCase(context, servedCase);

  const allResults = await readAllResults(root);
  if (settings.keep && allResults.length > 0) {
    await Deno.writeTextFile(join(root, "served.svg"), await drawServed(allResults));
  }
  const served = { protocol, files: await readResults(folder) };
  if (settings.keep && served.files.some(({ tool }) => tool === "thinquant-ladder")) {
    await Deno.writeTextFile(join(root, "ladder.svg"), await drawLadder(served));
  }
  return served;
}

/** Lists the files to make. thinquant gets each effort on the first calibration text, and a peer gets each text. */
function listCases({ presets, tools, efforts }: Settings, calibrations: readonly string[]): Case[] {
  const cases: Case[] = [];
  for (const preset of presets) {
    for (const tool of toolsFor(preset).filter((tool) => tools.includes(tool))) {
      if (isOurs(tool)) {
        cases.push(...efforts.map((effort) => ({ preset, tool, calibration: calibrations[0], effort })));
      } else cases.push(...calibrations.map((calibration) => ({ preset, tool, calibration })));
    }
  }
  return cases;
}

/** Makes and scores one file, and saves the result in the context's folder, unless it is there already. */
async function measureCase(context: Context, servedCase: Case): Promise<void> {
  const { preset, tool, calibration, effort } = servedCase;
  const steps = tool === "autoround" ? context.settings.autoroundSteps : undefined;
  // The hash of this label names the result on disk, so rewording the label would lose the kept results.
  const label = `served: ${preset} by ${toolLabel({ tool, steps, effort })} on ${calibration}`;
  await cached(join(context.folder, `file-${shortHash(label)}`), async (out): Promise<ServedFile> => {
    // thinquant writes its own windows as a part of its work, so it needs only the files of the texts to score.
    const windows = await windowFiles(context, effort ? undefined : calibration);
    const seconds = await quantize(context, servedCase, label, windows, out);
    const files = weightFiles(out);
    const divergences = isGguf(preset)
      ? await scoreWithLlamaCpp(context, windows, files[0])
      : await scoreWithTransformers(context, label, windows, out);
    return {
      preset,
      tool,
      steps,
      effort,
      calibration: effort ? basename(calibration, extname(calibration)) : windows.calibrationName,
      bytes: sumOf(files, (path) => Deno.statSync(path).size),
      seconds,
      kl: Object.fromEntries(windows.texts.map(({ name }, i) => [name, divergences[i]])),
    };
  });
}

/** Writes the windows for any calibration and for scoring to files, so that every tool reads the same ones. */
function windowFiles({ runner, folder, texts, runOptions }: Context, calibration?: string): Promise<WindowFiles> {
  const textOptions = { calibration, eval: texts };
  // The model writes its own text for a peer as it does for a served preset.
  const options = { ...runOptions, ...textOptions, ...calibration === SELF && { preset: "q4_k_m" } };
  return cached(
    join(folder, `windows-${shortHash(canonicalJson(textOptions))}`),
    (scratch) => runner.runJob("served: writing the windows", "writeWindows", { options, scratch }),
  );
}

/** Returns the options for an export. Its scores are not used, so it scores only one window of one text. */
function exportOptions({ runOptions, texts }: Context): Partial<Options> {
  return { ...runOptions, eval: [texts[0]], evalWindows: 1 };
}

/** Exports the dense model as GGUF, and returns the file's path. */
function denseGguf(context: Context): Promise<string> {
  return cached(join(context.folder, "dense"), async (out) => {
    const options = { ...exportOptions(context), rotation: "none", bits: "w16", format: "gguf", out } as const;
    await context.runner.runVerb("served: exporting the dense model as GGUF", "export", options);
    return weightFiles(out)[0];
  });
}

/** Lets the case's tool write its quantized model into the folder `out`. Returns the seconds that this took. */
async function quantize(
  context: Context,
  { preset, tool, calibration, effort }: Case,
  label: string,
  windows: WindowFiles,
  out: string,
): Promise<number> {
  const { runner, settings, python, llama, folder } = context;
  if (isOurs(tool)) {
    const sharedHessians = tool === "thinquant-ladder";
    const { samples, ...options } = { ...exportOptions(context), preset, calibration, effort, sharedHessians, out };
    // The efforts quick and thorough differ from normal in their number of tokens too, so they choose their own.
    const { result, timing } = await runner.runVerb(
      label,
      "export",
      effort === "normal" ? { ...options, samples } : options,
    );
    const parts = result.stages.flatMap((stage) =>
      (stage.parts ?? [stage]).map((part) => ({ ...part, name: stage.name }))
    );
    const secondsOfStages = sumOf(parts.filter(({ name }) => name !== "eval"), ({ seconds }) => seconds);
    const secondsOutsideStages = timing.seconds -
      sumOf(parts.filter(({ cached }) => !cached), ({ seconds }) => seconds);
    return secondsOfStages + secondsOutsideStages;
  }
  if (tool === "llama.cpp") {
    const dense = await denseGguf(context);
    // All presets share one importance matrix, and each of them is charged its full time.
    const imatrix = await cached(join(folder, `matrix-${shortHash(calibration)}`), async (imatrixFolder) => {
      const startTime = performance.now();
      const path = await llama.writeImatrix(dense, windows, imatrixFolder);
      return { path, seconds: secondsSince(startTime) };
    });
    const startTime = performance.now();
    await llama.quantize(label, dense, imatrix.path, preset, join(out, "model.gguf"));
    return imatrix.seconds + secondsSince(startTime);
  }
  const args = [tool, preset, windows.model, windows.calibration, out, settings.autoroundSteps];
  const { seconds } = await runner.runPython<{ seconds: number }>(label, python!.path, "served.py", args);
  return seconds;
}

/** Returns the KL divergence of a GGUF file from the dense model, on each text. */
async function scoreWithLlamaCpp(context: Context, windows: WindowFiles, file: string): Promise<number[]> {
  const { llama, folder } = context;
  const divergences: number[] = [];
  for (const text of windows.texts) {
    const denseLogits = await cached(join(folder, `logits-${shortHash(text.name)}`), async (logitsFolder) => {
      const dense = await denseGguf(context);
      return llama.writeLogits(dense, text.plain, logitsFolder);
    });
    divergences.push(await llama.klDivergence(file, denseLogits));
  }
  return divergences;
}

/** Returns the KL divergence of a compressed-tensors checkpoint from the dense model, on each text. */
async function scoreWithTransformers(
  { runner, python }: Context,
  label: string,
  windows: WindowFiles,
  checkpoint: string,
): Promise<number[]> {
  const args = [windows.model, checkpoint, ...windows.texts.map(({ tokens }) => tokens)];
  const { kl } = await runner.runPython<{ kl: number[] }>(`${label}: KL`, python!.path, "divergence.py", args);
  return kl;
}

function weightFiles(folder: string): string[] {
  const entries = [...Deno.readDirSync(folder)].filter(({ name }) => /\.(gguf|safetensors)$/.test(name));
  return entries.map(({ name }) => join(folder, name));
}
