/** Types the guide's commands in order, in a folder where its models and texts are tiny. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { projectFile } from "../support/cli.ts";
import { blocksOf, read, userFolder } from "./support.ts";

const GUIDE = read("docs/guide.md");

/** The guide's other programs are not run. For each, this gives the exported file that its arguments refer to. */
const OTHER_PROGRAMS = {
  "llama-server": (args) => args[args.indexOf("-m") + 1],
  "ollama": (args) => args.includes("-f") ? args.at(-1) : ".",
  "vllm": (args) => join(args[args.indexOf("serve") + 1], "config.json"),
};

const IMPLIED_FORMATS = { q8_0: "gguf", q4_k_m: "gguf", w4a4: "compressed-tensors" };

/** The column headings of each table of scores in a text. */
const columnsOfScores = (text) => text.match(/^perplexity .*/gm).map((line) => line.split(/ +/));

const SCORES = /^(held-out|sotu) +\d+\.\d\d +\d+\.\d\d +\d\.\d{3} +[\d.]+%/m;

/**
 * Checks of what the guide promises for each command. `flag` gives a flag's value, and `written` reads an output file.
 */
const CHECKS = {
  pipeline(stdout, { args }) {
    if (!args.includes("--json")) {
      assert.match(stdout, SCORES);
      const [realColumns] = columnsOfScores(stdout);
      for (const sampleColumns of columnsOfScores(GUIDE)) assert.deepEqual(sampleColumns, realColumns);
      return;
    }
    const { stages } = JSON.parse(stdout);
    assert.equal(stages.length, 8);
    assert(stages.every(({ path }) => existsSync(path)));
  },
  status: (stdout) => assert.match(stdout, /gptq.*32 → 128/),
  eval(stdout, { flag }) {
    assert.match(stdout, /From the store: .*gptq/);
    for (const name of flag("--tasks").split(",")) assert.match(stdout, new RegExp(`^${name} +acc +\\d`, "m"));
  },
  generate(stdout, { flag, stderr }) {
    assert.equal(stdout.split(flag("--prompt")).length, 3, "Both models continue the prompt.");
    assert.doesNotMatch(stderr, /To run:.*gptq/);
  },
  report: (_, { written }) => assert.match(written(""), /<svg/),
  export(_, { args, flag, written }) {
    const format = args.includes("--format") ? flag("--format") : IMPLIED_FORMATS[flag("--preset").split(",")[0]];
    assert(written("README.md").includes(`as ${format}`));
  },
  gc: (stdout) => assert.match(stdout, /^Freed [\d.]+ [KM]iB/m),
  tables(stdout, { args, written }) {
    if (args.includes("--dry-run")) return assert.match(stdout, /405B/);
    assert.match(written("tables.md"), /ThinQuant \| \d+\.\d\d/);
    assert.match(written("tables.md"), /published/);
  },
};

/** Each command of the guide, as its words. */
function commands() {
  return blocksOf(GUIDE, "sh").flatMap((block) => block.replaceAll("\\\n", " ").trim().split("\n"))
    .map((line) => line.match(/"[^"]*"|\S+/g).map((word) => word.replaceAll('"', "")));
}

/** The one change to a command: a zero-shot task is read from its fixture, since the hub is off. */
function withLocalTasks(args) {
  const local = (name) => `${name}=${projectFile(`tests/fixtures/tasks/${name}.jsonl`)}`;
  return args.map((arg, i) => args[i - 1] === "--tasks" ? arg.split(",").map(local).join(",") : arg);
}

Deno.test("every command of the guide runs, and does what the guide says", async (test) => {
  // The small suite's windows have 1024 tokens.
  const { folder, run } = await userFolder(1024);
  let ran = 0;
  for (const words of commands()) {
    await test.step(words.join(" "), async () => {
      const [program, task, verb, ...args] = words;
      if (program === "vllm") {
        const card = Deno.readTextFileSync(join(folder, verb, "README.md"));
        assert(card.includes(`\n${words.with(2, ".").join(" ")}\n`), "The card has another command.");
      }
      if (Object.hasOwn(OTHER_PROGRAMS, program)) {
        return assert(existsSync(join(folder, OTHER_PROGRAMS[program](words))), "No export has written its model.");
      }
      assert.equal(`${program} ${task}`, "deno task", "This is neither a task nor one of OTHER_PROGRAMS.");
      const config = projectFile("deno.json");
      const { code, stdout, stderr } = await run(["task", "-q", "--config", config, verb, ...withLocalTasks(args)]);
      assert.equal(code, 0, stderr);
      const flag = (name) => args[args.indexOf(name) + 1];
      const written = (name) => Deno.readTextFileSync(join(folder, flag("--out"), name));
      CHECKS[verb](stdout, { args, flag, written, stderr });
      ran++;
    });
  }
  assert(ran > 0, "The guide has no command.");
  assert.equal(ran, GUIDE.match(/deno task \w/g).length, "A command failed, or stands outside the sh blocks.");
});
