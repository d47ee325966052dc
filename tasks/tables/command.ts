import { InputError } from "../../base/errors.ts";
import { formatBytes, formatSeconds } from "../../base/units.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { type ExecutorFlags, splitExecutorFlags, withExecutorFlags } from "../cli/executor_flags.ts";
import { joinWithCommas, numberOrText, withFlagsOf } from "../cli/flags.ts";
import { HEADINGS } from "../cli/help.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { runAllOnSlurm } from "../pipeline/slurm.ts";
import { type Forecast, forecast } from "./dry_run.ts";
import { layOut } from "./grid.ts";
import type { Executor } from "./job.ts";
import { makeTables, type Tables, type TablesRequest } from "./tables.ts";

const append = (value: string, earlier: string[] = []): string[] => [...earlier, value];

export default {
  description: "Runs a suite, and writes its tables as Markdown, LaTeX, CSV and JSON, and its plots as SVG.",
  flags: (program) =>
    withExecutorFlags(withFlagsOf(program, ["threads", "memory", "deviceMemory"]))
      .option("--shards <number>", "split capture and eval by windows, as for pipeline", numberOrText)
      .optionsGroup("Tables:")
      .option("--suite <name>", "quick | small | paper, or a JSON file", "quick")
      .option("--out <folder>", "where to write; needed unless --dry-run")
      .option("--only <tables>", "only these tables, separated by commas")
      .option("--dry-run", "list the jobs, what is cached, and the estimated time, memory and disk")
      .option("--cached-only", "run nothing; what the store lacks stays empty")
      .optionsGroup("Models and texts:")
      .option("--model <name=path>", "read a model of the suite from elsewhere; repeatable", append)
      .option("--calibration <name=path>", "the same for its calibration text; repeatable", joinWithCommas)
      .option("--eval <name=path>", "the same for a text that it scores; repeatable", append)
      .option("--tasks <value>", "zero-shot tasks instead of the suite's, as for pipeline")
      .optionsGroup(HEADINGS.general)
      .option("--device <value>", "auto | cpu | webgpu (default: auto)")
      .option("--store <folder>", "the folder for the stages' results (default: .thinquant)"),
  async work(flags): Promise<Tables | Forecast> {
    const { resources, rest: { dryRun, out, ...request } } = splitExecutorFlags(flags);
    const reporter = terminalReporter();
    if (!dryRun && !out) throw new InputError("Give --out, the folder for the tables.");
    const executor: Executor | undefined = resources && ((jobs) => runAllOnSlurm(jobs, { reporter, resources }));
    const result = dryRun
      ? await forecast(request, reporter)
      : await makeTables({ ...request, out: out! }, { reporter, executor });
    if (Object.values(result.jobs).some(({ error }) => error !== undefined)) Deno.exitCode = 1;
    return result;
  },
  show: (result) => ("tables" in result ? showTables(result) : showForecast(result)),
} satisfies Verb<Omit<TablesRequest, "out"> & ExecutorFlags & { out?: string; dryRun?: boolean }, Tables | Forecast>;

function showTables({ tables }: Tables): string {
  return tables.map((each) => {
    const { stub, header, blocks, notes } = layOut(each);
    const groups = header.map(({ group }, i) => (group === header[i - 1]?.group ? "" : group));
    const rows = [[...stub, ...header.map(({ label }) => label)], ...blocks.flat()];
    if (groups[0]) rows.unshift([...stub.map(() => ""), ...groups]);
    return [`${each.name}: ${each.title}`, table(rows, stub.length), ...notes.slice(each.notes.length)].join("\n");
  }).join("\n\n");
}

function showForecast({ cells, jobs, operationsPerSecond, unchecked }: Forecast): string {
  const rows = jobs.map(({ label, cached, stages, seconds, memory, stored, error }) => [
    label,
    error ? "cannot be planned" : cached ? "cached" : stages.join(", ") || "done by earlier jobs",
    ...(stages.length > 0 ? [formatSeconds(seconds), formatBytes(memory), formatBytes(stored)] : ["", "", ""]),
  ]);
  const sum = (figure: "seconds" | "stored"): number => jobs.reduce((total, job) => total + job[figure], 0);
  const passing = Math.max(0, ...jobs.map(({ disk, stored }) => disk - stored));
  const memory = Math.max(0, ...jobs.map((job) => job.memory));
  return [
    table([["job", "to run", "time", "memory", "disk"], ...rows], 2),
    "",
    ...new Set([...unchecked, ...jobs.flatMap(({ error }) => error ?? [])]),
    `${Object.values(cells).flat().length} cells in ${Object.keys(cells).length} tables need ${jobs.length} jobs, ` +
    `of which ${jobs.filter(({ cached }) => cached).length} are cached.`,
    `Estimated: ${formatSeconds(sum("seconds"))} on this CPU at ${operationsPerSecond / 1e9} GFLOP/s, ` +
    `${formatBytes(memory)} of memory, ${formatBytes(sum("stored") + passing)} of disk.`,
  ].join("\n");
}
