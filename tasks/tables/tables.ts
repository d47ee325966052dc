/** Runs a suite and writes its tables. */
import { type Reporter, silent } from "../../base/reporter.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { Limit, Options } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import { commandOf } from "../cli/command_line.ts";
import { writerIn } from "../cli/output.ts";
import { measureCells, type Outcomes } from "./cells.ts";
import { applyChoices, type Choices } from "./choices.ts";
import { toCsv } from "./csv.ts";
import { readSuite, type Suite } from "./definitions.ts";
import { Inspector } from "./inspector.ts";
import type { Executor, Job } from "./job.ts";
import { latexDocument, toLatex } from "./latex.ts";
import { runLocally } from "./local_executor.ts";
import { toMarkdown } from "./markdown.ts";
import type { Finished } from "./measures.ts";
import { planSuite, type SuitePlan } from "./plan.ts";
import { drawPlot } from "./plots.ts";
import { assembleTable, type Table } from "./table.ts";

/** Which tables to make, and where. */
export interface TablesRequest extends Choices, Partial<Pick<Options, "store" | "device" | "shards" | Limit>> {
  /** `quick`, `small`, `paper` or a JSON file. */
  readonly suite: string;
  /** The folder for the files. */
  readonly out: string;
  /** Runs nothing: what the store lacks stays empty. */
  readonly cachedOnly?: boolean;
}

/** What tables.json holds. Nothing in it depends on when it was written, or on what was cached then. */
export interface Tables {
  readonly tables: Table[];
  /** By the ids that the cells give. */
  readonly jobs: Record<string, {
    readonly label: string;
    readonly command: string;
    readonly error?: string;
    readonly artifacts?: Pick<Artifact, "stage" | "key" | "seconds" | "bytes" | "peakMemoryBytes">[];
  }>;
}

/** Reads a request's suite and plans it. The caller disposes of `inspector`. */
export async function openSuite(
  { suite: name, store, device, shards, threads, memory, deviceMemory, ...choices }: Omit<TablesRequest, "out">,
  reporter: Reporter,
): Promise<SuitePlan & { suite: Suite; inspector: Inspector }> {
  const suite = await applyChoices(await readSuite(name), choices);
  const given = { device: device || undefined, store: store || undefined, shards, threads, memory, deviceMemory };
  const flags: Partial<Options> = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  const options = await resolveOptions({ ...suite.options, ...flags });
  return { ...await planSuite(suite, flags), suite, inspector: await Inspector.open(options.store, reporter) };
}

/** Runs what the store lacks, and writes every table in every format. A job that fails marks its cells only. */
export async function makeTables(
  request: TablesRequest,
  { reporter = silent, executor = runLocally }: { reporter?: Reporter; executor?: Executor } = {},
): Promise<Tables> {
  const { suite, cells, jobs, ...opened } = await openSuite(request, reporter);
  await using inspector = opened.inspector;
  const write = await writerIn(request.out);

  const isCached = async (job: Job): Promise<boolean> => await inspector.finished(job) !== undefined;
  const due: Job[] = [];
  for (const job of jobs) if (!await isCached(job)) due.push(job);
  reporter.info(`The store has ${jobs.length - due.length} of ${jobs.length} jobs.`);
  const failures = request.cachedOnly ? new Map<Job, string>() : await executor(due, { reporter, isCached });
  const outcomes = new Map<Job, Finished | string>();
  for (const job of jobs) {
    const outcome = failures.get(job) ?? await inspector.finished(job);
    if (outcome !== undefined) outcomes.set(job, outcome);
    else if (!request.cachedOnly) outcomes.set(job, inspector.obstacles.get(job) ?? "The store lacks its result.");
  }
  if (request.cachedOnly) new Set(inspector.obstacles.values()).forEach((obstacle) => reporter.warn(obstacle));

  const tables: Table[] = [];
  for (const [name, { definition }] of Object.entries(suite.tables)) {
    const table = assembleTable(suite, name, await measureCells(definition, cells[name], outcomes));
    tables.push(table);
    await write(`${name}.md`, toMarkdown(table));
    await write(`${name}.tex`, toLatex(table));
    await write(`${name}.csv`, toCsv(table));
    if (table.plot) await write(`${name}.svg`, await drawPlot(table));
  }
  const result = { tables, jobs: describeJobs(jobs, outcomes) };
  await write("tables.md", tables.map(toMarkdown).join("\n"));
  await write("tables.tex", latexDocument(tables));
  await write("tables.json", `${JSON.stringify(result, null, 2)}\n`);
  return result;
}

function describeJobs(jobs: readonly Job[], outcomes: Outcomes): Tables["jobs"] {
  return Object.fromEntries(jobs.map((job) => {
    const outcome = outcomes.get(job);
    const found = typeof outcome === "string" ? { error: outcome } : {
      artifacts: outcome?.artifacts
        .map(({ stage, key, seconds, bytes, peakMemoryBytes }) => ({ stage, key, seconds, bytes, peakMemoryBytes })),
    };
    return [job.id, { label: job.label, command: commandOf(job.target, job.options), ...found }];
  }));
}
