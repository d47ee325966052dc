/** Builds HTML safely. Only what `html` and `chart` return is treated as markup, and all other text is escaped. */
import type { TopLevelSpec } from "vega-lite";
import { drawSvg } from "../../formats/svg.ts";

/** HTML source that is already escaped. */
class Markup {
  constructor(readonly source: string) {}
}
export type { Markup };

/** A value that can be put into a template. Undefined renders as nothing. */
export type Content = Markup | string | number | undefined | readonly Content[];

function render(content: Content): string {
  if (content instanceof Markup) return content.source;
  if (content === undefined) return "";
  if (typeof content === "object") return content.map(render).join("");
  return String(content).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** A template tag that escapes the values that are put into it. */
export function html(parts: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(parts.map((part, i) => part + render(contents[i])).join(""));
}

/** Joins the contents into one paragraph. */
export function paragraph(...contents: Content[]): Markup {
  return html`<p>${contents}</p>`;
}

/** Renders the sentence with which a section explains why it has no data. */
export function noData(reason: string): Markup {
  return html`<p class="absent">${reason}</p>`;
}

/** Renders a table whose first column names its rows. */
export function table(header: readonly string[], rows: readonly (readonly Content[])[]): Markup {
  const headings = header.map((heading) => html`<th>${heading}</th>`);
  const lines = rows.map((row) => html`<tr>${row.map((cell) => html`<td>${cell}</td>`)}</tr>`);
  return html`
    <div class="wide">
      <table><tr>${headings}</tr>${lines}</table>
    </div>
  `;
}

/** Renders a Vega-Lite chart as inline SVG. */
export async function chart(spec: TopLevelSpec): Promise<Markup> {
  const svg = new Markup(await drawSvg(spec));
  return html`<figure class="wide">${svg}</figure>`;
}
