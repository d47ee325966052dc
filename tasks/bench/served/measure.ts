/** Sets each served preset beside its peers' files of the same name, and scores all with the program that runs them. */
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { sumOf } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import { canonicalJson, readJson } from "../../../formats/json.ts";
import { splitReferences } from "../../../formats/text/references.ts";
import { sha256 } from "../../../workflow/hashing.ts";
import type { Options } from "../../options/schema.ts";
import type { Written } from "../jobs/passes.ts";
import type { Lab } from "../lab.ts";
import type { Python } from "../python.ts";
import type { Settings } from "../settings.ts";
import { secondsSince } from "../timing.ts";
import { isGguf, toolsFor } from "../served_cases.ts";
import { LlamaCpp } from "./llama_cpp.ts";
import { byTool, drawServed, makerOf, type Served, type ServedFile } from "./show.ts";

/** The project's own source, which is the program text unless another is named. */
const SOURCE = { name: "source", folders: ["models", "stages"] };
const PROTOCOL_FILE = "protocol.json";

/**
 * Makes and scores each file that `--keep` does not hold yet, so that cases can be run one at a time. The result has all
 * files that the folder holds for this model and these texts, and the plot those of all models.
 */
export async function measureServed(lab: Lab, settings: Settings, python?: Python): Promise<Served> {
  const { model, samples, seqLen, evalWindows, presets, tools, autoroundSteps } = settings;
  const [root, calibrations] = [
    resolve(settings.keep ?? lab.folder().path),
    await splitReferences(settings.calibrations),
  ];
  const protocol = { model, samples, seqLen, evalWindows, texts: await splitReferences(settings.texts) };
  const cases = presets.flatMap((preset) =>
    toolsFor(preset).filter((tool) => tools.includes(tool)).flatMap((tool) =>
      calibrations.slice(0, tool === "thinquant" ? 1 : undefined).map((calibration) => ({ preset, tool, calibration }))
    )
  );
  const needsPython = cases.find(({ preset, tool }) => !isGguf(preset) || tool === "autoround");
  if (needsPython && !python?.versions.llmcompressor) {
    throw new InputError(
      `${needsPython.preset} by ${needsPython.tool} needs the peers' Python. Add --setup-peers or --python.`,
    );
  }
  const folder = join(root, sha256(canonicalJson(protocol)).slice(0, 12));
  const llama = new LlamaCpp(lab, settings);
  if (presets.some(isGguf)) await llama.check();
  await Deno.mkdir(folder, { recursive: true });
  await Deno.writeTextFile(join(folder, PROTOCOL_FILE), canonicalJson(protocol));

  const texts = await Array.fromAsync(protocol.texts, (text) => text === SOURCE.name ? writeSource(folder) : text);
  const shared = { model, samples, seqLen, evalWindows, store: join(root, "store") };
  /** For the runs whose own scores nothing reads. */
  const unscored = { ...shared, eval: [texts[0]], evalWindows: 1 };
  const written = (options: Partial<Options>): Promise<Written> =>
    kept(
      join(folder, `windows-${sha256(canonicalJson(options)).slice(0, 12)}`),
      (scratch) =>
        lab.job("served: cutting the windows", "writeWindows", { options: { ...shared, ...options }, scratch }),
    );
  const dense = (): Promise<string> =>
    kept(join(folder, "dense"), async (out) => {
      await lab.verb("served: the dense GGUF", "export", {
        ...unscored,
        rotation: "none",
        bits: "w16",
        format: "gguf",
        out,
      });
      return weightFiles(out)[0];
    });

  for (const { preset, tool, calibration } of cases) {
    const steps = tool === "autoround" ? autoroundSteps : undefined;
    const label = `served: ${preset} by ${makerOf({ tool, steps })} on ${calibration}`;
    await kept(join(folder, `file-${sha256(label).slice(0, 12)}`), async (out): Promise<ServedFile> => {
      const windows = await written({ calibration, eval: texts });
      const make = async (): Promise<number> => {
        if (tool === "thinquant") {
          const { result } = await lab.verb(label, "export", { ...unscored, preset, calibration, out });
          return sumOf(result.stages.filter(({ name }) => name !== "eval"), ({ seconds }) => seconds);
        }
        if (tool !== "llama.cpp") {
          const args = [tool, preset, windows.model, windows.calibration, out, autoroundSteps];
          return (await lab.python<{ seconds: number }>(label, python!.path, "served.py", args)).seconds;
        }
        const original = await dense();
        const matrix = await kept(join(folder, `matrix-${sha256(calibration).slice(0, 12)}`), async (own) => {
          const started = performance.now();
          return { path: await llama.importance(original, windows, own), seconds: secondsSince(started) };
        });
        const started = performance.now();
        await llama.quantize(label, original, matrix.path, preset, join(out, "model.gguf"));
        return matrix.seconds + secondsSince(started);
      };
      const seconds = await make();
      const files = weightFiles(out);
      const divergences = isGguf(preset)
        ? await Array.fromAsync(windows.texts, async ({ name, plain }) => {
          const base = await kept(join(folder, `logits-${sha256(name).slice(0, 12)}`), async (own) =>
            llama.logits(await dense(), plain, own));
          return llama.divergence(files[0], base);
        })
        : (await lab.python<{ kl: number[] }>(`${label}: KL`, python!.path, "divergence.py", [
          windows.model,
          out,
          ...windows.texts.map(({ tokens }) => tokens),
        ])).kl;
      return {
        preset,
        tool,
        steps,
        calibration: windows.calibrationName,
        bytes: sumOf(files, (path) => Deno.statSync(path).size),
        seconds,
        kl: Object.fromEntries(windows.texts.map(({ name }, i) => [name, divergences[i]])),
      };
    });
  }
  const all = await readKept(root);
  if (settings.keep && all.length > 0) await Deno.writeTextFile(join(root, "served.svg"), await drawServed(all));
  return { protocol, files: await filesIn(folder) };
}

/** The results of every model and protocol that a `--keep` folder holds. */
export async function readKept(root: string): Promise<Served[]> {
  const folders = [...Deno.readDirSync(root)].map(({ name }) => join(root, name))
    .filter((folder) => existsSync(join(folder, PROTOCOL_FILE)));
  const all = await Array.fromAsync(folders, async (folder) => ({
    protocol: await readJson(join(folder, PROTOCOL_FILE)) as Served["protocol"],
    files: await filesIn(folder),
  }));
  return all.filter(({ files }) => files.length > 0).sort((a, b) => a.files[0].bytes - b.files[0].bytes);
}

async function filesIn(folder: string): Promise<ServedFile[]> {
  const records = [...Deno.readDirSync(folder)].filter(({ name }) => /^file-.*\.json$/.test(name));
  const files = await Array.fromAsync(records, async ({ name }) => await readJson(join(folder, name)) as ServedFile);
  return files.sort((a, b) => a.preset.localeCompare(b.preset) || byTool(a, b));
}

/** What `make` returned when it last filled the folder `path` to its end. */
async function kept<Value>(path: string, make: (folder: string) => Promise<Value>): Promise<Value> {
  if (existsSync(`${path}.json`)) return await readJson(`${path}.json`) as Value;
  if (existsSync(path)) await Deno.remove(path, { recursive: true });
  await Deno.mkdir(path);
  const value = await make(path);
  await Deno.writeTextFile(`${path}.part`, JSON.stringify(value));
  await Deno.rename(`${path}.part`, `${path}.json`);
  return value;
}

function weightFiles(folder: string): string[] {
  return [...Deno.readDirSync(folder)].filter(({ name }) => /\.(gguf|safetensors)$/.test(name))
    .map(({ name }) => join(folder, name));
}

async function writeSource(folder: string): Promise<string> {
  const paths = SOURCE.folders.flatMap((name) => {
    const own = join(import.meta.dirname!, "../../..", name);
    return [...Deno.readDirSync(own)].filter(({ isFile }) => isFile).map(({ name }) => join(own, name)).sort();
  });
  const path = join(folder, `${SOURCE.name}.txt`);
  await Deno.writeTextFile(path, paths.map((path) => Deno.readTextFileSync(path)).join("\n"));
  return path;
}
