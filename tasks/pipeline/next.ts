/** What to type after a run. */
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

/** Three commands with the flags that were `given`: a more accurate run, the report and an export. */
export function nextCommands(
  result: Result,
  given: Partial<Options>,
  executor: Partial<ExecutorFlags> = {},
  program: readonly string[] = typedProgram(),
): string {
  const line = (verb: string, flags: object): string => shellCommand([...program, verb, ...flagsOf(flags)]);
  const [better, format] = [moreAccurate(result.options, given), formatFor(result)];
  return table([
    ...better ? [["More accurate:", line("pipeline", { ...better, ...executor })]] : [],
    ["Report:", line("report", given)],
    ["Export:", line("export", { ...given, format, out: `quantized-${format}` })],
  ], 2);
}

/** The words before the verb, as this run was started. */
function typedProgram(): string[] {
  const installed = Deno.env.get("THINQUANT_COMMAND");
  if (installed) return installed.split(" ");
  const deno = Deno.execPath().includes(`${sep}_npx${sep}`) ? ["npx", "-y", `deno@${Deno.version.deno}`] : ["deno"];
  const inClone = Deno.realPathSync(".") === Deno.realPathSync(ROOT);
  return [...deno, "task", "-q", ...inClone ? [] : ["--config", join(ROOT, "deno.json")]];
}

/** The best preset for these bits, without the flags that would override its method; after that, more bits. */
function moreAccurate({ preset, bits }: Options, given: Partial<Options>): Partial<Options> | undefined {
  const { weights = 16, activations = 16, kv = 16 } = parseBits(bits);
  if (Math.min(weights, activations, kv) >= 8) return undefined;
  const best = Math.min(activations, kv) < 16 ? "best" : "portable";
  // A preset of the user's own may hold the model and the texts.
  if (preset === "best" || preset === best || !Object.hasOwn(PRESETS, preset)) {
    const parts = Object.entries({ w: weights, a: activations, kv }).filter(([, count]) => count < 16);
    return { ...given, bits: parts.map(([part]) => `${part}8`).join("") };
  }
  const kept = Object.entries(given).filter(([name]) =>
    name !== "weights" && name !== "optionsVersion" &&
    !["transforms", "learning", "baselines"].includes(OPTION_GROUPS[name as keyof Options])
  );
  return { ...Object.fromEntries(kept), preset: best };
}

/** GGUF where llama.cpp's blocks can hold the run, and otherwise ONNX, which holds any. */
function formatFor({ options: { bits, groupSize, asymmetricWeights }, cost, stages }: Result): "gguf" | "onnx" {
  const { activations, kv } = parseBits(bits);
  const plain = !activations && !kv && Object.keys(cost?.transforms ?? {}).length === 0 &&
    !stages.some(({ name }) => name === "complete");
  return plain && !asymmetricWeights && (groupSize ?? 0) % 32 === 0 ? "gguf" : "onnx";
}
