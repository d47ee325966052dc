import { type Layout, layOut } from "./layout.ts";
import type { Table } from "./table.ts";

/** Escapes for the characters that LaTeX's default fonts print wrongly, or that are special after a `\\`. */
const ESCAPES: Record<string, string> = {
  ...Object.fromEntries([..."#$%&_{}"].map((character) => [character, `\\${character}`])),
  ...Object.fromEntries([..."[]*"].map((character) => [character, `{${character}}`])),
  "\\": "\\textbackslash{}",
  "^": "\\textasciicircum{}",
  "~": "\\textasciitilde{}",
  "<": "\\textless{}",
  ">": "\\textgreater{}",
  "|": "\\textbar{}",
  '"': "\\texttt{\\char34}",
  "`": "\\texttt{\\char18}",
  "±": "$\\pm$",
  "×": "$\\times$",
  "−": "$-$",
};

/** The accented letters that pdfLaTeX sets without another font encoding. */
const ACCENTED = /[À-ÏÑ-ÖØ-Ýß-ïñ-öø-ýÿ]/;

/** Escapes text so that LaTeX prints it literally. A character that the default fonts lack becomes its code point. */
export function escapeLatex(text: string): string {
  const characters = [...text.replace(/\p{Cc}/gu, " ")];
  const escaped = characters.map(escapeCharacter).join("");
  // An empty group keeps -- and '' from becoming a dash and a quotation mark.
  return escaped.replace(/([-'])(?=\1)/g, "$1{}");
}

function escapeCharacter(character: string): string {
  if (character in ESCAPES) return ESCAPES[character];
  if (character <= "~" || ACCENTED.test(character)) return character;
  const codePoint = character.codePointAt(0)!.toString(16).toUpperCase().padStart(4, "0");
  return `{[}U+${codePoint}{]}`;
}

/** Formats a table as a float for `\input`. It needs the packages booktabs and graphicx. */
export function toLatex(table: Table): string {
  const layout = layOut(table);
  const { rowHeadings, header, sections, notes } = layout;
  const line = (cells: readonly string[]): string => `${cells.map(escapeLatex).join(" & ")} \\\\`;
  return [
    "\\begin{table}[htbp]",
    "\\centering\\small",
    `\\caption{${escapeLatex(table.title)}}\\label{tab:${table.name}}`,
    "\\medskip",
    "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%",
    `\\begin{tabular}{@{}${"l".repeat(rowHeadings.length)}${"r".repeat(header.length)}@{}}`,
    "\\toprule",
    ...groupHeadings(layout),
    line([...rowHeadings, ...header.map(({ label }) => label)]),
    ...sections.flatMap((rows) => ["\\midrule", ...rows.map(line)]),
    "\\bottomrule",
    "\\end{tabular}}",
    "\\par\\medskip",
    `\\parbox{\\linewidth}{\\footnotesize\\raggedright\n${notes.map(escapeLatex).join("\n")}}`,
    "\\end{table}",
  ].join("\n") + "\n";
}

/** Returns the lines that put each group's name, and a rule, above the group's columns. */
function groupHeadings({ rowHeadings, header }: Layout): string[] {
  if (!header[0].group) return [];
  const cells: string[] = [];
  const rules: string[] = [];
  for (const [group, indices] of Map.groupBy(header.keys(), (index) => header[index].group)) {
    // LaTeX counts columns from 1.
    const firstColumn = rowHeadings.length + indices[0] + 1;
    const lastColumn = rowHeadings.length + indices.at(-1)! + 1;
    cells.push(`\\multicolumn{${indices.length}}{c}{${escapeLatex(group)}}`);
    rules.push(`\\cmidrule(l){${firstColumn}-${lastColumn}}`);
  }
  return [`${"& ".repeat(rowHeadings.length)}${cells.join(" & ")} \\\\`, rules.join(" ")];
}

/** Returns a complete document that includes the file of each table. */
export function latexDocument(tables: readonly Table[]): string {
  return [
    "\\documentclass{article}",
    "\\usepackage[margin=2cm]{geometry}",
    "\\usepackage{booktabs,graphicx}",
    "\\begin{document}",
    ...tables.map(({ name }) => `\\input{${name}.tex}`),
    "\\end{document}",
  ].join("\n") + "\n";
}
