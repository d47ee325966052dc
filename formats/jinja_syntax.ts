/** Parses Jinja, and walks the syntax tree of a template. */
import { type Interpreter, parse, tokenize } from "@huggingface/jinja";

/** A node of a template's syntax tree. The library does not export the types of its nodes. */
export interface SyntaxNode {
  readonly type: string;
  /** The name of an identifier, or what a literal holds. */
  readonly value?: unknown;
  readonly operator?: { readonly value: string };
  readonly left?: SyntaxNode;
  readonly right?: SyntaxNode;
  readonly operand?: SyntaxNode;
  /** An identifier, or a call if the filter has arguments. */
  readonly filter?: SyntaxNode;
  readonly test?: SyntaxNode;
  readonly negate?: boolean;
  readonly callee?: SyntaxNode;
  readonly args?: readonly SyntaxNode[];
  readonly object?: SyntaxNode;
  readonly property?: SyntaxNode;
  /** Whether a member is looked up with brackets. */
  readonly computed?: boolean;
  readonly iterable?: SyntaxNode;
  readonly body?: readonly SyntaxNode[];
  readonly alternate?: readonly SyntaxNode[];
  readonly defaultBlock?: readonly SyntaxNode[];
}

const GENERATION_TAG = /(?<=\{%-?)\s*(end)?generation\s*(?=-?%\})/g;

/** Parses a template with the settings of transformers. */
export function parseTemplate(source: string): Parameters<Interpreter["run"]>[0] {
  // The library drops the tags that mark the assistant's text, but not the white space that a block's tags remove.
  const withBlocks = source.replace(GENERATION_TAG, (_, end) => end ? " endif " : " if true ");
  const tokens = tokenize(withBlocks, { lstrip_blocks: true, trim_blocks: true });
  // The library's tests take no argument, and `is sameas true` means the same as `is true`.
  const isSameAs = (i: number): boolean =>
    tokens[i].type === "Identifier" && tokens[i].value === "sameas" && /^(true|false|none)$/.test(tokens[i + 1]?.value);
  return parse(tokens.filter((_, i) => !isSameAs(i)));
}

/** Lists all nodes in and below a part of a syntax tree. */
export function nodesIn(part: unknown, nodes: SyntaxNode[] = []): SyntaxNode[] {
  if (typeof part !== "object" || part === null) return nodes;
  if ("type" in part) nodes.push(part as SyntaxNode);
  for (const child of part instanceof Map ? part : Object.values(part)) nodesIn(child, nodes);
  return nodes;
}

/** Gives the name of the filter that a `FilterExpression` applies. */
export function filterNameOf({ filter }: SyntaxNode): string {
  return String((filter!.callee ?? filter!).value);
}
