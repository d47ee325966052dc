/** Computes the figures of a table from its finished jobs. */
import { messageOf } from "../../base/errors.ts";
import type { Column, Definition } from "./definitions.ts";
import type { Job } from "./job.ts";
import { denseLogPerplexity, type FinishedJob, type Measure, MEASURES } from "./measures.ts";
import type { PlannedCell } from "./plan.ts";

/** The result or the error message of each job. A job that was not run has no entry. */
export type Outcomes = ReadonlyMap<Job, FinishedJob | string>;

/** One figure of a table. If it has neither `value` nor `error`, its jobs were not run. */
export interface Cell {
  /** The model's name, or null for the mean over a table's models. */
  readonly model: string | null;
  readonly row: string;
  readonly column: string;
  readonly published: boolean;
  /** The mean over the seeds. */
  readonly value?: number;
  /** The standard deviation over the seeds, if there are several. */
  readonly spread?: number;
  readonly samples?: readonly Sample[];
  /** How many seeds the suite asks for. */
  readonly seeds?: number;
  readonly error?: string;
  /** The ids of the jobs from which the value is read. */
  readonly jobs: readonly string[];
}

/** A cell's value with one seed. */
export interface Sample {
  readonly seed: number;
  readonly value: number;
}

type Statistics = Pick<Cell, "value" | "spread" | "samples" | "error">;

/** Computes the cells of a table. If it has several models, the mean gap of each row over the models is added. */
export async function measureCells(
  definition: Definition,
  plannedCells: readonly PlannedCell[],
  outcomes: Outcomes,
): Promise<Cell[]> {
  const isGap = ({ column }: { column: string }): boolean => definition.columns[column].measure === "gap";
  const baselineOf = ({ model, column }: PlannedCell): PlannedCell | undefined =>
    plannedCells.find((other) => other.model === model && other.column === column && other.row === definition.baseline);
  const cells: Cell[] = [];
  for (const planned of plannedCells) {
    const baseline = isGap(planned) ? baselineOf(planned) : undefined;
    cells.push(await measureCell(planned, baseline, definition.columns[planned.column], outcomes));
  }
  const gapsByPosition = Map.groupBy(cells.filter(isGap), ({ row, column }) => `${row} ${column}`);
  const means = [...gapsByPosition.values()].filter((gaps) => gaps.length > 1).map(meanOverModels);
  return [...cells, ...means];
}

/** Computes one cell. `baseline` is given if the column measures the gap, and is the cell that it is counted from. */
async function measureCell(
  { jobs, ...position }: PlannedCell,
  baseline: PlannedCell | undefined,
  column: Column,
  outcomes: Outcomes,
): Promise<Cell> {
  const usedJobs = new Set<Job>();
  for (const [seed, job] of jobs) {
    usedJobs.add(job);
    const baselineJob = baseline?.jobs.get(seed);
    if (baselineJob) usedJobs.add(baselineJob);
  }

  async function readSamples(jobsBySeed: PlannedCell["jobs"], read: Measure["read"]): Promise<Sample[]> {
    const samples: Sample[] = [];
    for (const [seed, job] of jobsBySeed) {
      if (!outcomes.has(job) || !usedJobs.has(job)) continue;
      samples.push({ seed, value: await read(outcomes.get(job) as FinishedJob, column) });
    }
    return samples;
  }
  async function computeStatistics(): Promise<Statistics> {
    const jobError = [...usedJobs].map((job) => outcomes.get(job)).find((outcome) => typeof outcome === "string");
    if (jobError !== undefined) return { error: jobError };
    const { read } = MEASURES[column.measure];
    const samples = await readSamples(jobs, read);
    if (!baseline) return summarize(samples);
    const baselineSamples = await readSamples(baseline.jobs, read);
    const denseSamples = await readSamples(jobs, denseLogPerplexity);
    return gapClosed(samples, baselineSamples, denseSamples[0]?.value);
  }

  const statistics = await computeStatistics().catch((error) => ({ error: messageOf(error) }));
  return { ...position, published: false, ...statistics, seeds: jobs.size, jobs: [...usedJobs].map(({ id }) => id) };
}

/**
 * Computes the gap closed in percent, as (baseline − method) / (baseline − dense) of the log-perplexities.
 * The value comes from the means over the seeds that both rows have. The spread comes from the gap of each seed.
 */
export function gapClosed(method: readonly Sample[], baseline: readonly Sample[], dense: number): Statistics {
  const pairs = method.flatMap(({ seed, value }) =>
    baseline.filter((other) => other.seed === seed).map((other) => ({ seed, method: value, baseline: other.value }))
  );
  if (pairs.length === 0) return {};
  if (pairs.some((pair) => pair.baseline <= dense)) return { error: "The baseline leaves no gap to the dense model." };
  const gap = (baseline: number, method: number): number => 100 * (baseline - method) / (baseline - dense);
  const gapsBySeed = pairs.map((pair) => ({ seed: pair.seed, value: gap(pair.baseline, pair.method) }));
  const meanBaseline = mean(pairs.map((pair) => pair.baseline));
  const meanMethod = mean(pairs.map((pair) => pair.method));
  return { ...summarize(gapsBySeed), value: gap(meanBaseline, meanMethod) };
}

/** Averages cells of different models. The mean is empty unless all have a value, and has the seeds that all share. */
function meanOverModels(cells: readonly Cell[]): Cell {
  const position = { model: null, row: cells[0].row, column: cells[0].column, published: false };
  const origin = { seeds: cells[0].seeds, jobs: cells.flatMap(({ jobs }) => jobs) };
  if (cells.some(({ value }) => value === undefined)) return { ...position, ...origin };
  const samplesBySeed = Map.groupBy(cells.flatMap(({ samples }) => samples!), ({ seed }) => seed);
  const samples = [...samplesBySeed]
    .filter(([, group]) => group.length === cells.length)
    .map(([seed, group]) => ({ seed, value: mean(group.map(({ value }) => value)) }));
  return { ...position, ...summarize(samples), value: mean(cells.map(({ value }) => value!)), ...origin };
}

/** Returns the mean of the samples and, if there are several, their standard deviation. */
function summarize(samples: readonly Sample[]): Statistics {
  if (samples.length === 0) return {};
  const value = mean(samples.map(({ value }) => value));
  if (samples.length === 1) return { value, samples };
  const deviations = samples.map((sample) => sample.value - value);
  return { value, spread: Math.hypot(...deviations) / Math.sqrt(samples.length - 1), samples };
}

function mean(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value / values.length, 0);
}
