/** A program written against a release's exports, tasks, flags or JSON keeps working. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { programOf } from "../../tasks/cli/verb.ts";
import { VERBS } from "../../tasks/verbs.ts";
import { deno, projectFile, task } from "../support/cli.ts";
import { copyOfFolder, FIXTURES, printed, recorded } from "./fixture.ts";
import { exportsOf, flagsIn, outputOf } from "./surface.ts";

const RELEASES = Object.keys(FIXTURES).map((release) => recorded(release, "surface"));

/** Every release's commands were typed in the folder of the first, and the latest release has them all. */
const copyOfFirstFolder = () => copyOfFolder("1d3e2cb");
const LATEST = RELEASES.at(-1);

function assertKept(before, now, what) {
  const lost = before.filter((line) => !now.includes(line));
  assert(lost.length === 0, `${what} has lost:\n${lost.join("\n")}`);
}

Deno.test("the released paths and their exports are there", async () => {
  for (const path of ["tasks/main.ts", "examples/quantize.ts"]) assert(existsSync(projectFile(path)), path);
  for (const [path, names] of RELEASES.flatMap(({ exports }) => Object.entries(exports))) {
    assertKept(names, exportsOf(await import(`../../${path}`)), path);
  }
});

Deno.test("programs with the released types pass the type check", async () => {
  const programs = ["program.ts", "program_3e9b04d.ts"].map((name) => projectFile(`tests/release/${name}`));
  const { code, stderr } = await deno(["check", ...programs], projectFile(""));
  assert.equal(code, 0, stderr);
});

Deno.test("the released tasks are there, and start their verbs", () => {
  const { tasks } = JSON.parse(Deno.readTextFileSync(projectFile("deno.json")));
  for (const released of RELEASES) {
    assertKept(released.tasks, Object.keys(tasks), "deno.json");
    for (const verb of Object.keys(released.flags)) assert(tasks[verb].endsWith(` tasks/main.ts ${verb}`), verb);
  }
});

Deno.test("every verb has its released flags and choices, and needs no new flag", async () => {
  for (const [name, flags] of RELEASES.flatMap(({ flags }) => Object.entries(flags))) {
    const verb = VERBS.find((verb) => verb.name === name);
    assert(verb, `The verb ${name} is gone.`);
    const now = flagsIn(programOf(name, await verb.load()));
    const bare = (lines) => lines.map((line) => line.replace(", needed", ""));
    assertKept(bare(flags), bare(now), name);
    assert.deepEqual(now.filter((line) => line.endsWith(", needed") && !flags.includes(line)), []);
  }
});

Deno.test("the released suites, zero-shot tasks and parts of the benchmark are on offer", async () => {
  const folder = copyOfFirstFolder();
  for (const [i, { args: [verb, ...args] }] of LATEST.unlisted.entries()) {
    const { code, stderr } = await task(verb, args, folder);
    assert.equal(code, 2, stderr);
    for (const { unlisted } of RELEASES) assertKept(unlisted[i].choices, stderr.match(/\w+/g), verb);
  }
});

for (const [name, command] of Object.entries(LATEST.commands)) {
  Deno.test(`${name} gives the released JSON fields and files`, async () => {
    const folder = copyOfFirstFolder();
    const output = outputOf(command, await printed(command.args, folder), folder);
    for (const { commands } of RELEASES) assertKept(commands[name]?.output ?? [], output, name);
  });
}
