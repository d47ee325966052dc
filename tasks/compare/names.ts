/** Short names for the compared files. */
import { basename, dirname, join, resolve } from "node:path";

/** Names each path by its last part. Where different paths share that, they get their folders' names too. */
export function distinctNames(paths: readonly string[]): string[] {
  const absolutePaths = paths.map((path) => resolve(path));
  const shortenings = [
    (path: string): string => basename(path),
    (path: string): string => join(basename(dirname(path)), basename(path)),
  ];
  return absolutePaths.map((path, index) => {
    const others = absolutePaths.filter((other) => other !== path);
    const shorten = shortenings.find((shorten) => others.every((other) => shorten(other) !== shorten(path)));
    return shorten?.(path) ?? paths[index];
  });
}

/** Shortens names for a plot. It drops a GGUF file's ending, and the words up to a hyphen with which all names start. */
export function plotLabels(names: readonly string[]): string[] {
  const stems = names.map((name) => name.replace(/(-\d{5}-of-\d{5})?\.gguf$/i, ""));
  let prefix = stems.length > 1 ? stems[0] : "";
  while (!stems.every((stem) => stem.startsWith(prefix))) prefix = prefix.slice(0, -1);
  return stems.map((stem) => stem.slice(prefix.lastIndexOf("-") + 1));
}
