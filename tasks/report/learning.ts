/** The sections on how ThinQuant learned its rotations. */
import { range } from "../../base/array.ts";
import type { Panel } from "../../formats/svg.ts";
import type { CaptureSummary } from "../../stages/capture/artifact.ts";
import { SELECTION, type SelectSummary } from "../../stages/select/artifact.ts";
import { selectionBound } from "../../stages/select/selection.ts";
import { SOLUTION, type Solved, type SolveSummary } from "../../stages/solve/artifact.ts";
import { artifactOf, type Evidence, whyNotLearned } from "./evidence.ts";
import { absent, chart, type Content, paragraph, table } from "./html.ts";

/** The points of one line. A longer series is thinned to about this many. */
const POINTS = 200;

const short = (value: number): string => String(Number(value.toPrecision(3)));

/** R1, or the first R2 if R1 is not learned, with its name for people. */
function leading(rotations: object): [string, string] {
  const [name] = Object.keys(rotations).sort();
  return [name, name === "r1" ? "R1" : `R2 of block ${name.slice(3)}`];
}

/** The miss probability and Theorem 1's bound for every budget. */
export async function selectionSection(evidence: Evidence): Promise<Content> {
  const select = artifactOf<SelectSummary>(evidence, "select");
  if (!select) return absent(`With ${whyNotLearned(evidence)}, no activations are selected.`);
  const [name, title] = leading(select.summary.rotations);
  const { selected, winners, missProbability: missed, bound } = select.summary.rotations[name];
  const { largestNorm } = artifactOf<CaptureSummary>(evidence, "capture")!.summary.searches[name];
  const { missProbability } = await SELECTION.read(select, name);
  const budgets = new Set(range(POINTS + 1).map((i) => Math.round(winners ** (i / POINTS))));
  const values = [...budgets].map((budget) => {
    const miss = missProbability.data[budget - 1];
    return { budget, miss, bound: selectionBound(largestNorm, miss) };
  });
  const x = { field: "budget", type: "quantitative", title: "Budget B", scale: { type: "log", nice: false } } as const;
  const panel = (field: string, title: string): Panel => ({
    layer: [
      { mark: { type: "line", point: winners === 1 }, encoding: { x, y: { field, type: "quantitative", title } } },
      { data: { values: [{ budget: selected }] }, mark: { type: "rule", strokeDash: [4, 3] }, encoding: { x } },
    ],
  });
  const { directions, select: rule } = evidence.result.options;
  return [
    paragraph(
      `For ${title}, ${winners} activations are the largest along at least one of ${directions} random directions. `,
      "The miss probability q is estimated as the share of directions whose largest activation is not among the B that win most. ",
      "Theorem 1 bounds how far their largest rotated entry lies below that of all activations, on average over ",
      `random rotations, by √(3q) times the largest norm, here ${short(largestNorm)}.`,
    ),
    await chart({
      data: { values },
      hconcat: [panel("miss", "Miss probability q"), panel("bound", "Theorem 1's bound")],
    }),
    missed === undefined
      ? absent(
        `With --select ${rule}, the ${selected} activations are chosen otherwise, and the bound does not cover them.`,
      )
      : paragraph(
        `The dashed line is this run: B = ${selected}, q = ${short(missed)}, and a bound of ${short(bound!)}.`,
      ),
  ];
}

/** ADMM's objective for every rotation, and its residuals and penalty for the first. */
export async function solverSection(evidence: Evidence): Promise<Content> {
  if (!artifactOf(evidence, "reduce")) return absent(`With ${whyNotLearned(evidence)}, ADMM does not run.`);
  const solve = artifactOf<SolveSummary>(evidence, "solve")!;
  const { rotations } = solve.summary;
  const solutions: Record<string, Solved> = {};
  for (const name of Object.keys(rotations)) solutions[name] = await SOLUTION.read(solve, name);
  const series = (name: string, column: number): { x: number; y: number }[] => {
    const { data, shape: [rows, columns] } = solutions[name].trace;
    // An even step would hide a solver that swings between two points.
    const step = Math.floor(rows / POINTS) | 1;
    return range(rows).filter((x) => x % step === 0 || x === rows - 1).map((x) => ({
      x,
      y: data[x * columns + column],
    }));
  };
  const lineOf = (name: string): object => ({ name, line: name === "r1" ? "R1" : "each R2" });
  const objectives = Object.entries(rotations).flatMap(([name, { initial }]) =>
    series(name, 0).map(({ x, y }) => ({ x, y: y / initial, ...lineOf(name) }))
  );
  const checks = Object.entries(solutions).flatMap(([name, { checks }]) =>
    range(checks?.shape[0] ?? 0).map((i) => ({
      x: checks!.data[2 * i],
      y: checks!.data[2 * i + 1] / checks!.data[1],
      ...lineOf(name),
    }))
  );
  const [first, title] = leading(rotations);
  const residuals = ["primal residual", "dual residual", "penalty"]
    .flatMap((line, i) => series(first, i + 1).map((point) => ({ ...point, name: line, line })));
  const panel = (values: { y: number }[], title: string): Panel => ({
    width: checks.length > 0 ? 230 : 350,
    data: { values: values.filter(({ y }) => y > 0 && Number.isFinite(y)) },
    mark: { type: "line", strokeWidth: 1.2 },
    encoding: {
      x: { field: "x", type: "quantitative", title: "Iteration" },
      y: { field: "y", type: "quantitative", title, scale: { type: "log", nice: false }, axis: { format: "~g" } },
      color: { field: "line", type: "nominal", title: null, sort: null, legend: { orient: "top" } },
      detail: { field: "name" },
    },
  });
  const rows = [...Map.groupBy(Object.entries(rotations), ([name]) => name.slice(0, 2).toUpperCase())]
    .map(([kind, group]) => {
      const mean = (of: (rotation: SolveSummary["rotations"][string]) => number): number =>
        group.reduce((sum, [, rotation]) => sum + of(rotation), 0) / group.length;
      return [
        group.length > 1 ? `${kind}, mean of ${group.length}` : kind,
        Math.round(mean(({ iterations }) => iterations)),
        Math.round(mean(({ best }) => best)),
        short(mean(({ objective, initial }) => (initial > 0 ? objective / initial : 1))),
      ];
    });
  return [
    paragraph(
      "The objective is the sum of the fourth powers of the selected activations, rotated and centred.",
      checks.length > 0
        ? " The check is the mean squared range of some ordinary activations, and chooses the iteration that is kept."
        : "",
    ),
    await chart({
      hconcat: [
        panel(objectives, "Objective, as a share of its start"),
        ...(checks.length > 0 ? [panel(checks, "Check, as a share of its start")] : []),
        panel(residuals, `Residuals of ${title}`),
      ],
      resolve: { scale: { color: "independent" } },
    }),
    table(["Rotation", "Iterations", "Iteration kept", "Objective there, as a share of its start"], rows),
  ];
}
