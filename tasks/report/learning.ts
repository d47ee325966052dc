/** The sections of the report on how ThinQuant learned its rotations. */
import { range } from "../../base/array.ts";
import type { Panel } from "../../formats/svg.ts";
import type { CaptureSummary } from "../../stages/capture/artifact.ts";
import { SELECTION, type SelectSummary } from "../../stages/select/artifact.ts";
import { selectionBound } from "../../stages/select/selection.ts";
import { SOLUTION, type SolutionArrays, type SolveSummary } from "../../stages/solve/artifact.ts";
import { artifactOf, type FinishedRun, flagThatSkipsLearning } from "./finished_run.ts";
import { chart, type Content, noData, paragraph, table } from "./html.ts";

/** A longer series is thinned to about this many points, which keeps the page small. */
const MAX_POINTS = 200;

/** The solver's trace has one row per iteration. Its first column is the objective, and these columns follow. */
const RESIDUAL_COLUMNS = ["primal residual", "dual residual", "penalty"];

/** A point of the curve `name`. Curves with the same `line` share a colour and an entry in the legend. */
interface Point {
  readonly x: number;
  readonly y: number;
  readonly name: string;
  readonly line: string;
}

const threeDigits = (value: number): string => String(Number(value.toPrecision(3)));

/** Chooses the rotation that is plotted in detail. It is R1, or the first R2 if R1 is not learned. */
function featuredRotation(rotations: object): { name: string; title: string } {
  const [name] = Object.keys(rotations).sort();
  return { name, title: name === "r1" ? "R1" : `R2 of block ${name.slice(3)}` };
}

/** Plots the miss probability, and the bound of the paper's Theorem 1, against the budget. */
export async function selectionSection(finished: FinishedRun): Promise<Content> {
  const select = artifactOf<SelectSummary>(finished, "select");
  if (!select) return noData(`With ${flagThatSkipsLearning(finished)}, no activations are selected.`);
  const { name, title } = featuredRotation(select.summary.rotations);
  const summary = select.summary.rotations[name];
  const { selected, winners } = summary;
  const { largestNorm } = artifactOf<CaptureSummary>(finished, "capture")!.summary.searches[name];
  const { missProbability: missByBudget } = await SELECTION.read(select, name);

  // The budgets are spaced evenly on a logarithmic axis.
  const budgets = new Set(range(MAX_POINTS + 1).map((i) => Math.round(winners ** (i / MAX_POINTS))));
  const values = [...budgets].map((budget) => {
    const miss = missByBudget.data[budget - 1];
    return { budget, miss, bound: selectionBound(largestNorm, miss) };
  });
  const x = { field: "budget", type: "quantitative", title: "Budget B", scale: { type: "log", nice: false } } as const;
  const panel = (field: string, title: string): Panel => ({
    layer: [
      { mark: { type: "line", point: winners === 1 }, encoding: { x, y: { field, type: "quantitative", title } } },
      { data: { values: [{ budget: selected }] }, mark: { type: "rule", strokeDash: [4, 3] }, encoding: { x } },
    ],
  });

  const { options } = finished.result;
  const caption = summary.missProbability === undefined
    ? noData(
      `With --select ${options.select}, the ${selected} activations are chosen by another rule, ` +
        "and the bound does not cover them.",
    )
    : paragraph(
      `The dashed line marks this run, which has B = ${selected}, q = ${threeDigits(summary.missProbability)}, `,
      `and a bound of ${threeDigits(summary.bound!)}.`,
    );
  return [
    paragraph(
      `For ${title}, the probe drew ${options.directions} random directions. A direction's winner is the activation `,
      `with the largest projection on it, and ${winners} activations won at least once. The B most frequent winners `,
      "are selected. The miss probability q is the share of directions whose winner is not among them.",
    ),
    paragraph(
      "After a rotation, the largest entry of the selected activations may be smaller than that of all activations. ",
      "Theorem 1 of the ThinQuant paper bounds this difference, on average over random rotations. The bound is ",
      `√(3q) times the largest norm of an activation, which here is ${threeDigits(largestNorm)}.`,
    ),
    await chart({
      data: { values },
      hconcat: [panel("miss", "Miss probability q"), panel("bound", "Bound of Theorem 1")],
    }),
    caption,
  ];
}

/** Plots ADMM's objective for every rotation, and its residuals and penalty for one of them. */
export async function solverSection(finished: FinishedRun): Promise<Content> {
  if (!artifactOf(finished, "reduce")) return noData(`With ${flagThatSkipsLearning(finished)}, ADMM does not run.`);
  const solve = artifactOf<SolveSummary>(finished, "solve")!;
  const { rotations } = solve.summary;
  const featured = featuredRotation(rotations);

  const objectives: Point[] = [];
  const checks: Point[] = [];
  const residuals: Point[] = [];
  for (const [name, { initial }] of Object.entries(rotations)) {
    const solution = await SOLUTION.read(solve, name);
    const line = name === "r1" ? "R1" : "each R2";
    for (const { x, y } of traceColumn(solution, 0)) objectives.push({ x, y: y / initial, name, line });
    for (const point of relativeChecks(solution)) checks.push({ ...point, name, line });
    if (name !== featured.name) continue;
    for (const [index, label] of RESIDUAL_COLUMNS.entries()) {
      for (const point of traceColumn(solution, index + 1)) residuals.push({ ...point, name: label, line: label });
    }
  }

  const hasChecks = checks.length > 0;
  const width = hasChecks ? 230 : 350;
  const panels = [logPanel(objectives, "Objective, relative to its start", width)];
  const sentences = ["The objective is the sum of the fourth powers of the selected activations, rotated and centred."];
  if (hasChecks) {
    panels.push(logPanel(checks, "Check, relative to its start", width));
    sentences.push(
      "The check is the mean squared range of a sample of ordinary activations. It decides which iteration is kept.",
    );
  }
  panels.push(logPanel(residuals, `Residuals of ${featured.title}`, width));
  return [
    paragraph(sentences.join(" ")),
    await chart({ hconcat: panels, resolve: { scale: { color: "independent" } } }),
    iterationsTable(rotations),
  ];
}

/** Returns one column of the solver's trace by iteration, thinned to about `MAX_POINTS`. */
function traceColumn({ trace }: SolutionArrays, column: number): { x: number; y: number }[] {
  const [iterations, columns] = trace.shape;
  // The stride is odd, because an even one would hide a solver that oscillates between two points.
  const stride = Math.floor(iterations / MAX_POINTS) | 1;
  const plotted = range(iterations).filter((iteration) => iteration % stride === 0 || iteration === iterations - 1);
  return plotted.map((iteration) => ({ x: iteration, y: trace.data[iteration * columns + column] }));
}

/** Returns the solver's checks, divided by the first. They are stored as rows of an iteration and a value. */
function relativeChecks({ checks }: SolutionArrays): { x: number; y: number }[] {
  if (!checks) return [];
  const firstValue = checks.data[1];
  return range(checks.shape[0]).map((row) => ({ x: checks.data[2 * row], y: checks.data[2 * row + 1] / firstValue }));
}

/** Plots curves against the iteration, on a logarithmic axis. Points that such an axis cannot show are left out. */
function logPanel(points: readonly Point[], title: string, width: number): Panel {
  return {
    width,
    data: { values: points.filter(({ y }) => y > 0 && Number.isFinite(y)) },
    mark: { type: "line", strokeWidth: 1.2 },
    encoding: {
      x: { field: "x", type: "quantitative", title: "Iteration" },
      y: { field: "y", type: "quantitative", title, scale: { type: "log", nice: false }, axis: { format: "~g" } },
      color: { field: "line", type: "nominal", title: null, sort: null, legend: { orient: "top" } },
      detail: { field: "name" },
    },
  };
}

/** Summarizes the solver's work in one row for R1, and one row for the mean of all R2. */
function iterationsTable(rotations: SolveSummary["rotations"]): Content {
  const byKind = Map.groupBy(Object.keys(rotations), (name) => name.slice(0, 2).toUpperCase());
  const rows = [...byKind].map(([kind, names]) => {
    const mean = (valueOf: (rotation: SolveSummary["rotations"][string]) => number): number =>
      names.reduce((sum, name) => sum + valueOf(rotations[name]), 0) / names.length;
    return [
      names.length > 1 ? `${kind}, mean of ${names.length}` : kind,
      Math.round(mean(({ iterations }) => iterations)),
      Math.round(mean(({ best }) => best)),
      threeDigits(mean(({ objective, initial }) => (initial > 0 ? objective / initial : 1))),
    ];
  });
  return table(["Rotation", "Iterations", "Iteration kept", "Its objective, relative to the start"], rows);
}
