/** The rules of docs/architecture.md for the source tree. Imports of types count like any other. */
import assert from "node:assert/strict";
import { posix } from "node:path";
import { STAGES } from "../mod.ts";
import { projectFile } from "./support/cli.ts";

const LAYERS = ["examples", "mod.ts", "tasks", "stages", "models", "workflow", "formats", "kernels", "base"];
const STAGE_ORDER = [...STAGES, "baselines"];

function filesUnder(folder) {
  return [...Deno.readDirSync(projectFile(folder))]
    .filter(({ name }) => !name.startsWith(".") && name !== "node_modules")
    .flatMap(({ name, isDirectory }) => isDirectory ? filesUnder(`${folder}${name}/`) : [folder + name]);
}

const SOURCES = Object.fromEntries(
  filesUnder("").filter((path) => path.endsWith(".ts") && !path.startsWith("tests/"))
    .map((path) => [path, Deno.readTextFileSync(projectFile(path))]),
);

/** `[importer, imported]` for each relative import, as lists of the paths' parts. */
function importsOf(sources) {
  return Object.entries(sources).flatMap(([path, text]) =>
    [...text.replace(/^\s*\/\*\*.*?\*\//gms, "").matchAll(/\b(?:from|import)\s*\(?\s*"(\.[^"]*\.ts)"/g)]
      .map(([, target]) => [path.split("/"), posix.join(posix.dirname(path), target).split("/")])
  );
}

function pointingUp(sources) {
  return importsOf(sources).filter(([from, to]) => {
    if (from[0] !== "stages" || to[0] !== "stages") return LAYERS.indexOf(to[0]) < LAYERS.indexOf(from[0]);
    const [own, other] = [from, to].map((parts) => STAGE_ORDER.indexOf(parts[1]));
    return other >= 0 && other !== own && (other > own || to[2] !== "artifact.ts");
  }).map((pair) => pair.map((parts) => parts.join("/")).join(" → "));
}

/** The circles among the files and folders of any one folder. */
function circles(sources) {
  const edges = new Map();
  for (const [from, to] of importsOf(sources)) {
    const depth = from.findIndex((part, i) => part !== to[i]) + 1;
    const [a, b] = [from, to].map((parts) => parts.slice(0, depth).join("/"));
    edges.set(a, new Set(edges.get(a)).add(b));
  }
  const [found, done] = [[], new Set()];
  const visit = (node, path) => {
    if (path.includes(node)) return found.push([...path.slice(path.indexOf(node)), node].join(" → "));
    if (!done.has(node)) edges.get(node)?.forEach((next) => visit(next, [...path, node]));
    done.add(node);
  };
  edges.forEach((_, node) => visit(node, []));
  return found;
}

Deno.test("all source lies in a layer, and the tests mirror the layers", () => {
  assert.deepEqual(Object.keys(SOURCES).filter((path) => !LAYERS.includes(path.split("/")[0])), []);
  const mirrored = filesUnder("tests/").filter((path) => /^tests\/(?!release|docs).*\/.*_test\.ts$/.test(path));
  const folders = new Set(Object.keys(SOURCES).map(posix.dirname));
  assert.deepEqual(mirrored.filter((path) => !folders.has(posix.dirname(path).slice("tests/".length))), []);
});

Deno.test("imports point down, and a stage takes only an earlier stage's artifact", () => {
  assert(importsOf(SOURCES).length > Object.keys(SOURCES).length);
  assert.deepEqual(pointingUp(SOURCES), []);
  const wrong = {
    "base/a.ts": 'import type {\n  B,\n} from "../kernels/b.ts";',
    "tasks/gc/a.ts": 'const b = await import("../../mod.ts");',
    "stages/fold/a.ts": 'export * from "../gptq/artifact.ts";',
    "stages/fold/b.ts": 'import "../solve/admm.ts";',
    "stages/run.ts": 'import { a } from "./fold/artifact.ts";',
  };
  assert.deepEqual(pointingUp(wrong).map((fault) => fault.split(" ")[0]), Object.keys(wrong));
});

Deno.test("stages and models know the recipe, and nothing of options", () => {
  const isBelowBoundary = ([folder]) => folder === "stages" || folder === "models";
  const importers = importsOf(SOURCES).filter(([, to]) => to[1] === "options").map(([from]) => from);
  assert(importers.length > 0);
  assert.deepEqual(importers.filter(isBelowBoundary), []);
});

Deno.test("every step takes its key from stages/keys.ts", () => {
  const statesKey = ([, text]) => /\bstage: "\w+",\s+(\/\/.*\s+)?version:/.test(text);
  assert.deepEqual(Object.entries(SOURCES).filter(statesKey).map(([path]) => path), ["stages/keys.ts"]);
});

Deno.test("no import closes a circle, among files or among folders", () => {
  assert.deepEqual(circles(SOURCES), []);
  const files = { "a/x.ts": 'import "./y.ts"', "a/y.ts": 'import "./z.ts"', "a/z.ts": 'import "./x.ts"' };
  assert.deepEqual(circles(files), ["a/x.ts → a/y.ts → a/z.ts → a/x.ts"]);
  const folders = { "a/b/x.ts": 'import "../c/y.ts"', "a/c/z.ts": 'import "../b/w.ts"' };
  assert.deepEqual(circles(folders), ["a/b → a/c → a/b"]);
});

Deno.test("each stage has a folder with its step and its artifact", () => {
  const wanted = STAGES.flatMap((stage) => [`stages/${stage}/step.ts`, `stages/${stage}/artifact.ts`]);
  assert.deepEqual(wanted.filter((path) => !(path in SOURCES)), []);
});

Deno.test("the picture in docs/architecture.md is the folder tree, two levels deep", () => {
  const [, picture] = Deno.readTextFileSync(projectFile("docs/architecture.md")).split("```");
  let parent;
  const drawn = picture.split("\n").flatMap((line) => {
    const folders = /^ *((?:\w+\/ {0,2})*)/.exec(line)[1].split(" ").filter(Boolean);
    if (line.startsWith(" ")) return folders.map((folder) => parent + folder);
    [parent] = folders;
    return folders;
  });
  const real = Object.keys(SOURCES).flatMap((path) =>
    [/^\w+\//, /^\w+\/\w+\//].flatMap((level) => level.exec(path) ?? [])
  );
  assert.deepEqual(new Set(drawn), new Set([...real, "bin/", "data/", "docs/", "tests/"]));
});

Deno.test("at most two double casts remain", () => {
  const casts = Object.entries(SOURCES).flatMap(([path, text]) => text.match(/as unknown as/g)?.map(() => path) ?? []);
  assert(casts.length <= 2, `${casts}`);
});
