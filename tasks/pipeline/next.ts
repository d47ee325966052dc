/** Suggests the commands to type after a run. */
import { join, sep } from "node:path";
import { shellCommand } from "../../base/shell.ts";
import { PRESETS } from "../options/presets.ts";
import { type Options, parseBits } from "../options/schema.ts";
import { flagsOf } from "../cli/command_line.ts";
import type { ExecutorFlags } from "../cli/executor_flags.ts";
import { OPTION_GROUPS } from "../cli/option_groups.ts";
import { table } from "../cli/table.ts";
import type { Result } from "./result.ts";

const ROOT = join(import.meta.dirname!, "..", "..");

/** The groups of options that say which method is used, and so would override a better preset. */
const METHOD_GROUPS = ["transforms", "learning", "baselines"];

/** Up to three commands that carry the `given` flags: a more accurate run, the report and an export. */
export function nextCommands(
  result: Result,
  given: Partial<Options>,
  executor: Partial<ExecutorFlags> = {},
  program: readonly string[] = typedProgram(),
): string {
  const line = (verb: string, flags: object): string => shellCommand([...program, verb, ...flagsOf(flags)]);
  const better = moreAccurate(result.options, given);
  const format = exportFormatFor(result);
  const rows: string[][] = [];
  if (better) rows.push(["More accurate:", line("pipeline", { ...better, ...executor })]);
  rows.push(["Report:", line("report", given)]);
  rows.push(["Export:", line("export", { ...given, format, out: `quantized-${format}` })]);
  return table(rows, 2);
}

/** The part of the command line before the verb, in the way that this run was started. */
function typedProgram(): string[] {
  const installed = Deno.env.get("THINQUANT_COMMAND");
  if (installed) return installed.split(" ");
  const deno = Deno.execPath().includes(`${sep}_npx${sep}`) ? ["npx", "-y", `deno@${Deno.version.deno}`] : ["deno"];
  const inClone = Deno.realPathSync(".") === Deno.realPathSync(ROOT);
  const config = inClone ? [] : ["--config", join(ROOT, "deno.json")];
  return [...deno, "task", "-q", ...config];
}

/** The flags of a more accurate run: the best preset for these bits or, if the run had that, 8 bits. */
function moreAccurate({ preset, bits }: Options, given: Partial<Options>): Partial<Options> | undefined {
  const { weights = 16, activations = 16, kv = 16 } = parseBits(bits);
  if (Math.min(weights, activations, kv) >= 8) return undefined;
  const bestPreset = Math.min(activations, kv) < 16 ? "best" : "portable";
  // A preset file cannot be replaced, since it may hold the model and the texts.
  if (preset === "best" || preset === bestPreset || !Object.hasOwn(PRESETS, preset)) {
    const quantizedParts = Object.entries({ w: weights, a: activations, kv }).filter(([, partBits]) => partBits < 16);
    return { ...given, bits: quantizedParts.map(([part]) => `${part}8`).join("") };
  }
  const keptFlags = Object.entries(given).filter(([name]) => !overridesMethod(name as keyof Options));
  return { ...Object.fromEntries(keptFlags), preset: bestPreset };
}

function overridesMethod(name: keyof Options): boolean {
  return name === "weights" || name === "optionsVersion" || METHOD_GROUPS.includes(OPTION_GROUPS[name]);
}

/** GGUF if llama.cpp's blocks of 32 weights can hold the run, and otherwise ONNX. */
function exportFormatFor({ options, cost, stages }: Result): "gguf" | "onnx" {
  const { activations, kv } = parseBits(options.bits);
  const hasOnlineTransforms = Object.keys(cost?.transforms ?? {}).length > 0;
  const isRotated = stages.some(({ name }) => name === "complete");
  if (activations || kv || hasOnlineTransforms || isRotated) return "onnx";
  return !options.asymmetricWeights && (options.groupSize ?? 0) % 32 === 0 ? "gguf" : "onnx";
}
