/** Runs a suite and writes its tables. */
import { type Reporter, silent } from "../../base/reporter.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { Limit, Options } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import { commandOf } from "../cli/command_line.ts";
import { writerIn } from "../cli/output.ts";
import { measureCells, type Outcomes } from "./cells.ts";
import { applyOverrides, type Overrides } from "./overrides.ts";
import { toCsv } from "./csv.ts";
import { readSuite, type Suite } from "./definitions.ts";
import { Inspector } from "./inspector.ts";
import type { Executor, Job } from "./job.ts";
import { latexDocument, toLatex } from "./latex.ts";
import { runLocally } from "./local_executor.ts";
import { toMarkdown } from "./markdown.ts";
import type { FinishedJob } from "./measures.ts";
import { planSuite, type SuitePlan } from "./plan.ts";
import { drawPlot } from "./plots.ts";
import { assembleTable, type Table } from "./table.ts";

/** Which tables to make, and where. */
export interface TablesRequest extends Overrides, Partial<Pick<Options, "store" | "device" | "shards" | Limit>> {
  /** The suite is `quick`, `small`, `paper` or the path of a JSON file. */
  readonly suite: string;
  /** The folder into which the tables are written. */
  readonly out: string;
  /** If true, no job is run, and the cells whose results are not in the store stay empty. */
  readonly cachedOnly?: boolean;
}

/** The contents of tables.json. Nothing in it depends on when it was written, or on what was cached then. */
export interface Tables {
  readonly tables: Table[];
  /** The jobs, under the ids by which the cells refer to them. */
  readonly jobs: Record<string, {
    readonly label: string;
    readonly command: string;
    readonly error?: string;
    readonly artifacts?: Pick<Artifact, "stage" | "key" | "seconds" | "bytes" | "peakMemoryBytes">[];
  }>;
}

/** Reads the requested suite and plans its jobs. The caller must dispose of the returned `inspector`. */
export async function openSuite(
  request: Omit<TablesRequest, "out">,
  reporter: Reporter,
): Promise<SuitePlan & { suite: Suite; inspector: Inspector }> {
  const suite = await applyOverrides(await readSuite(request.suite), request);
  const flags = {
    device: request.device || undefined,
    store: request.store || undefined,
    shards: request.shards,
    threads: request.threads,
    memory: request.memory,
    deviceMemory: request.deviceMemory,
  };
  const sharedOptions: Partial<Options> = Object.fromEntries(
    Object.entries(flags).filter(([, value]) => value !== undefined),
  );
  const options = await resolveOptions({ ...suite.options, ...sharedOptions });
  const plan = await planSuite(suite, sharedOptions);
  const inspector = await Inspector.open(options.store, reporter);
  return { ...plan, suite, inspector };
}

/** Runs the jobs that are not cached, and writes every table in every format. A failed job affects only its cells. */
export async function makeTables(
  request: TablesRequest,
  { reporter = silent, executor = runLocally }: { reporter?: Reporter; executor?: Executor } = {},
): Promise<Tables> {
  const opened = await openSuite(request, reporter);
  await using inspector = opened.inspector;
  const { suite, cells, jobs } = opened;
  const write = await writerIn(request.out);

  const isCached = async (job: Job): Promise<boolean> => await inspector.finished(job) !== undefined;
  const jobsToRun: Job[] = [];
  for (const job of jobs) {
    if (!await isCached(job)) jobsToRun.push(job);
  }
  reporter.info(`The store has the results of ${jobs.length - jobsToRun.length} of ${jobs.length} jobs.`);
  const failures = request.cachedOnly ? new Map<Job, string>() : await executor(jobsToRun, { reporter, isCached });

  const outcomes = new Map<Job, FinishedJob | string>();
  for (const job of jobs) {
    const outcome = failures.get(job) ?? await inspector.finished(job);
    if (outcome !== undefined) {
      outcomes.set(job, outcome);
    } else if (!request.cachedOnly) {
      outcomes.set(job, inspector.lookupErrors.get(job) ?? "The job's result is not in the store.");
    }
  }
  if (request.cachedOnly) {
    for (const message of new Set(inspector.lookupErrors.values())) reporter.warn(message);
  }

  const tables: Table[] = [];
  for (const [name, { definition }] of Object.entries(suite.tables)) {
    const measuredCells = await measureCells(definition, cells[name], outcomes);
    const table = assembleTable(suite, name, measuredCells);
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

/** Lists each job's command, with either its error or the keys and costs of its artifacts. */
function describeJobs(jobs: readonly Job[], outcomes: Outcomes): Tables["jobs"] {
  const descriptions: Tables["jobs"] = {};
  for (const job of jobs) {
    const heading = { label: job.label, command: commandOf(job.target, job.options) };
    const outcome = outcomes.get(job);
    if (typeof outcome === "string") {
      descriptions[job.id] = { ...heading, error: outcome };
      continue;
    }
    const artifacts = outcome?.artifacts
      .map(({ stage, key, seconds, bytes, peakMemoryBytes }) => ({ stage, key, seconds, bytes, peakMemoryBytes }));
    descriptions[job.id] = { ...heading, artifacts };
  }
  return descriptions;
}
