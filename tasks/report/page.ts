import { type Options, precisionOf, withoutLimits } from "../options/schema.ts";
import { commandOf, flagsOf } from "../cli/command_line.ts";
import { activationsSection } from "./activations.ts";
import type { FinishedRun } from "./finished_run.ts";
import { type Content, html, paragraph } from "./html.ts";
import { selectionSection, solverSection } from "./learning.ts";
import { costSection, errorSection, scoresSection } from "./outcome.ts";

interface Section {
  readonly id: string;
  readonly heading: string;
  render(finished: FinishedRun): Content | Promise<Content>;
}

const SECTIONS: readonly Section[] = [
  { id: "scores", heading: "Scores", render: scoresSection },
  { id: "activations", heading: "Activations before and after rotation", render: activationsSection },
  { id: "selection", heading: "Miss probability", render: selectionSection },
  { id: "solver", heading: "Convergence of ADMM", render: solverSection },
  { id: "error", heading: "Quantization error by block and site", render: errorSection },
  { id: "cost", heading: "Time and memory by stage", render: costSection },
];

const STYLE = html`
  <style>
  body { max-width: 980px; margin: 2rem auto; padding: 0 1rem }
  body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white }
  h1 { font-size: 1.6rem; margin-bottom: 0; overflow-wrap: anywhere }
  h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dae1 }
  table { border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums }
  th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #e8ebef }
  th:first-child, td:first-child { text-align: left; padding-left: 0 }
  figure { margin: 0.8rem 0 }
  pre { padding: 0.8rem; background: #f3f5f8; white-space: pre-wrap; overflow-wrap: anywhere }
  .wide { overflow-x: auto }
  .absent { color: #5a6573; font-style: italic }
  </style>
`;

/**
 * Renders the whole page, which has no script and loads no other file. `userOptions` are the options as the user gave
 * them, before presets and defaults were filled in.
 */
export async function renderPage(finished: FinishedRun, userOptions: Partial<Options>): Promise<string> {
  const { options } = finished.result;
  const title = `${options.model} at ${precisionOf(options)}`;
  const sections = await Array.fromAsync(
    SECTIONS,
    async ({ id, heading, render }) => html`<section id="${id}"><h2>${heading}</h2>${await render(finished)}</section>`,
  );
  const { preset, rotation, balance, weights, seed } = options;
  const shortCommand = html`<pre id="command">${commandOf("pipeline", userOptions)}</pre>`;
  const fullCommand = html`<pre>${commandOf("pipeline", withoutLimits(options))}</pre>`;
  return html`
    <!DOCTYPE html>
    <html lang="en">
      <head>
        <meta charset="utf-8">
        <meta name="viewport" content="width=device-width, initial-scale=1">
        <meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
        <title>${title}</title>
        ${STYLE}
      </head>
      <body>
        <h1>${title}</h1>
        ${paragraph(flagsOf({ preset, rotation, balance, weights, seed }).join(" "))} ${sections}
        <section id="repeat">
          <h2>The command that repeats this run</h2>
          ${shortCommand}
          <details><summary>With every option filled in</summary>${fullCommand}</details>
        </section>
      </body>
    </html>
  `.source.trimStart();
}
