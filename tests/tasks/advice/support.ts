/** Types command lines in this process, and follows the advice that they print. */
import assert from "node:assert/strict";
import { InputError } from "../../../base/errors.ts";
import { programOf } from "../../../tasks/cli/verb.ts";
import { VERBS } from "../../../tasks/verbs.ts";
import { flagsOf } from "../../support/cli.ts";
import { intercept } from "../../support/runs.ts";
import { newPath, QUICK } from "../export/support.ts";

/** The flags of a very short run. */
export const SHORT = flagsOf({ ...QUICK, samples: 2, threads: 1 });

/** Runs a command line. Gives its result and a function that shows it, or the message of its refusal. */
export async function type([name, ...args]) {
  using _progress = intercept(Deno.stderr, "writeSync", () => (bytes) => bytes.length);
  const verb = await VERBS.find((verb) => verb.name === name).load();
  // The suggested paths are relative, and the last --out wins.
  const out = ["export", "report"].includes(name) ? ["--out", newPath()] : [];
  const flags = programOf(name, verb).parse([...args, ...out], { from: "user" }).opts();
  try {
    const result = await verb.work(flags);
    return { result, show: () => verb.show(result, flags) };
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return { refusal: error.message };
  }
}

/** Runs a command line that must not be refused. */
export async function typeAccepted(command) {
  const outcome = await type(command);
  assert.equal(outcome.refusal, undefined, command.join(" "));
  return outcome;
}

/** The commands that a run suggests, by their labels, each as its words from the verb on. */
export function suggestionsIn(output) {
  const lines = output.matchAll(/^([A-Z][a-z ]+): +(?:deno|npx) .*? ((?:pipeline|report|export) .*)$/gm);
  return Object.fromEntries(Array.from(lines, ([, label, command]) => [label, command.split(" ")]));
}

/** Each way out that a refusal offers: the first-named fixes of all its lines together, and each other format or preset. */
export function fixesIn(refusal) {
  const choices = new Set(Array.from(refusal.matchAll(/: use (.*)\.$/gm), ([, fixes]) => fixes.split(", or ")).flat());
  const standsAlone = (fix) => /--(format|preset) /.test(fix);
  const together = [...choices].filter((fix) => !standsAlone(fix));
  return [...together.length > 0 ? [together] : [], ...[...choices].filter(standsAlone).map((fix) => [fix])];
}

/** Adds the flags of some fixes to a command line, and leaves out those that they do without. */
export function withFixes(command, fixes) {
  let words = [...command];
  for (const fix of fixes) {
    const [added, removed] = fix.split(/^no | without /);
    for (const flag of removed?.split(" or ") ?? []) {
      const start = words.indexOf(flag);
      assert(start > 0, `${flag} was not given`);
      words = words.toSpliced(start, words[start + 1]?.startsWith("--") ? 1 : 2);
    }
    if (added !== "") words.push(...added.split(" "));
  }
  return words;
}

/** Runs each fix that a refusal of this command offers, and gives those fixes. */
export async function followFixes(command, refusal) {
  const ways = fixesIn(refusal);
  assert(ways.length > 0, refusal);
  for (const fixes of ways) await typeAccepted(withFixes(command, fixes));
  return ways.map((fixes) => fixes.join(" "));
}
