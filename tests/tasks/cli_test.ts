import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { STAGES } from "../../mod.ts";
import { programOf } from "../../tasks/cli/verb.ts";
import { VERBS as LISTED_VERBS } from "../../tasks/verbs.ts";
import { flagOf, optionsSchema } from "../../tasks/options/schema.ts";
import { deno, projectFile, task } from "../support/cli.ts";
import { tempFolder, textFile, words } from "../support/runs.ts";
import { tinyModel } from "../support/tiny_models.ts";

const { tasks, version } = JSON.parse(Deno.readTextFileSync(projectFile("deno.json")));
const VERBS = Object.keys(tasks).filter((name) => tasks[name].includes("tasks/main.ts"));

const RUN_TITLES = [
  "Everyday",
  "General",
  "Text and scoring",
  "Rounding",
  "Rotations and balance",
  "How ThinQuant learns",
  "Baselines",
  "Slurm",
];
const TITLES = {
  export: ["Export", ...RUN_TITLES],
  compare: ["Arguments", "Comparison", "Everyday", "General", "Text and scoring"],
  fetch: ["Export", ...RUN_TITLES],
  generate: ["Generation", ...RUN_TITLES],
  report: ["Report", ...RUN_TITLES],
  gc: ["What to remove", "General"],
  tables: ["Tables", "Models and texts", "General", "Slurm"],
  bench: ["What to measure", "Comparison with peers", "General"],
};

/** The verbs or long flags of a help text, by the title that they stand under. */
function groupsOf(help) {
  return Object.fromEntries(
    [...help.matchAll(/^(\S.*):\n((?: .*\n)+)/gm)]
      .map(([, title, lines]) => [title, [...lines.matchAll(/^ {2}(?:-\w, )?(\S+)/gm)].map(([, name]) => name)]),
  );
}

/** What a verb prints for some flags, and its exit code, without the start of a process. */
async function printedBy(name, args) {
  let text = "";
  const write = (part) => text += part;
  const program = programOf(name, await LISTED_VERBS.find((verb) => verb.name === name).load());
  program.configureOutput({
    writeOut: write,
    writeErr: write,
    getOutHelpWidth: () => 80,
    getOutHasColors: () => false,
  });
  let code;
  assert.throws(() => program.parse(args, { from: "user" }), (error) => (code = error.exitCode) !== undefined);
  return { code, text };
}

for (const verb of VERBS) {
  Deno.test(`${verb} has a short --help, --help-all with its flags in groups, and --version`, async () => {
    const { code, stdout, stderr } = await task(verb, ["--help"], tempFolder());
    assert.deepEqual([code, stderr], [0, ""]);
    assert.match(stdout, new RegExp(`^Usage: thinquant ${verb} [^]*--json`));
    const lines = stdout.trimEnd().split("\n");
    assert(lines.length <= 70, `${lines.length} lines`);
    assert.deepEqual(lines.filter((line) => line.length > 80), []);
    assert.deepEqual(await printedBy(verb, ["--version"]), { code: 0, text: `thinquant ${version}\n` });

    const all = await printedBy(verb, ["--help-all"]);
    assert.equal(all.code, 0);
    const [shortGroups, groups] = [stdout, all.text].map(groupsOf);
    assert.deepEqual(Object.keys(groups), TITLES[verb] ?? RUN_TITLES);
    for (const { General } of [shortGroups, groups]) {
      assert.deepEqual(General.slice(-4), ["--json", "--version", "--help-all", "--help"]);
    }
    if (!groups.Rounding) return;
    assert.deepEqual(groups.Everyday.slice(0, 3), ["--model", "--preset", "--bits"]);
    assert.deepEqual(shortGroups.Everyday, groups.Everyday);
    const flags = Object.values(groups).flat();
    for (const name of Object.keys(optionsSchema.shape)) assert(flags.includes(flagOf(name)), `${name} has no group`);
  });
}

Deno.test("a flag that --help leaves out is still suggested for a misspelling", async () => {
  assert(!(await printedBy("pipeline", ["--help"])).text.includes("--damping"));
  assert.match((await printedBy("pipeline", ["--dampng", "1"])).text, /Did you mean --damping/);
});

Deno.test("--version works without a verb, and through the launcher", async () => {
  for (const args of [["tasks/main.ts"], ["bin/thinquant.mjs"], ["bin/thinquant.mjs", "export"]]) {
    const [program, ...verb] = args;
    const { code, stdout, stderr } = await deno(
      ["run", "-A", projectFile(program), ...verb, "--version"],
      tempFolder(),
    );
    assert.deepEqual([code, stdout], [0, `thinquant ${version}\n`], stderr);
  }
});

Deno.test("the verbs are listed in groups, a line each and the everyday ones first", async () => {
  const { code, stdout } = await deno(["run", "-A", projectFile("tasks/main.ts"), "--help"], tempFolder());
  const groups = groupsOf(stdout);
  assert.equal(code, 0);
  assert.deepEqual(Object.entries(groups)[0], ["Everyday", ["pipeline", "export", "compare", "generate", "report"]]);
  assert.deepEqual(groups["One stage, after those that it needs"], [...STAGES]);
  assert.deepEqual(Object.values(groups).flat().sort(), VERBS.toSorted());
  for (const verb of VERBS) assert.match(stdout, new RegExp(`^  (?=.{1,78}$)${verb} +[A-Z].*\\.$`, "m"));
});

Deno.test("the command starts without the modules of any verb", async () => {
  const { stdout } = await deno(["info", "--json", projectFile("tasks/main.ts")], projectFile(""));
  const { roots, modules } = JSON.parse(stdout);
  const loaded = new Set(roots);
  for (const url of loaded) {
    const { dependencies = [] } = modules.find(({ specifier }) => specifier === url) ?? {};
    for (const { code, isDynamic } of dependencies) if (code && !isDynamic) loaded.add(code.specifier);
  }
  const root = new URL("..", roots[0]).href;
  const paths = [...loaded].map((url) => url.replace(root, ""));
  assert(paths.includes("tasks/verbs.ts"));
  assert.deepEqual(paths.filter((path) => /^(tasks\/(?!cli\/).*\/|stages\/|models\/|kernels\/)/.test(path)), []);
});

Deno.test("an unknown verb exits 2 and lists the verbs", async () => {
  const { code, stdout, stderr } = await deno(["run", "-A", projectFile("tasks/main.ts"), "quantise"], tempFolder());
  assert.deepEqual([code, stdout], [2, ""]);
  for (const word of ['"quantise"', ...VERBS]) assert(stderr.includes(word), word);
});

Deno.test("a user in another folder, with relative paths and spaces", async ({ step }) => {
  const folder = join(tempFolder(), "my work");
  cpSync(await tinyModel("qwen2"), join(folder, "tiny model"), { recursive: true });
  for (const name of ["seen text", "held out", "more"]) {
    Deno.writeTextFileSync(join(folder, `${name}.txt`), words(name));
  }
  const preset = { samples: 4, "seq-len": 32, evalWindows: 2, directions: 64, seed: 5, asymmetricWeights: true };
  Deno.writeTextFileSync(join(folder, "my preset.json"), JSON.stringify(preset));
  const flags = [
    ...["--model", "tiny model", "--calibration", "seen text.txt", "--eval", "held out.txt", "--eval=./more.txt"],
    ...["--preset", "my preset.json", "--seed", "0", "--no-asymmetric-weights", "--device", "cpu"],
  ];
  const run = async (verb, ...args) => {
    const outcome = await task(verb, args, folder);
    assert.equal(outcome.code, 0, outcome.stderr);
    return outcome;
  };
  let result;

  await step("a stage runs after what it needs, and says where its result is", async () => {
    const { stdout, stderr } = await run("select", ...flags);
    assert.match(stdout, /^capture +ran .*\nselect +ran /m);
    assert(existsSync(join(/^Result: (.*)/m.exec(stdout)[1], "selection.safetensors")));
    assert.match(stderr, /^capture: done in/m);
  });
  await step("--json prints one object on standard output, and progress goes to standard error", async () => {
    const { stdout, stderr } = await run("pipeline", ...flags, "--json");
    result = JSON.parse(stdout);
    assert.match(stderr, /^gptq: done in/m);
    assert.partialDeepStrictEqual(result, {
      options: { rotation: "thinquant", seed: 0, samples: 4, asymmetricWeights: false, budget: 5 },
      device: "cpu",
      perplexity: { "held out": { windows: 2 }, more: { windows: 2 } },
      tasks: {},
    });
    assert(Object.values(result.perplexity).every(({ dense, quantized }) => dense > 1 && quantized > 1));
    assert(result.peakMemoryBytes > 2 ** 24);
    assert.deepEqual(result.stages.map(({ name, cached }) => [name, cached]), STAGES.map((name, i) => [name, i < 2]));
    for (const { key, seconds, bytes, path } of result.stages) {
      assert(/^[0-9a-f]{64}$/.test(key) && seconds > 0 && bytes > 0);
      assert(path.startsWith(join(folder, ".thinquant")) && existsSync(path), path);
    }
  });
  await step("the summary of a second run has the same figures, and no progress", async () => {
    const { stdout, stderr } = await run("pipeline", ...flags);
    const { dense, quantized } = result.perplexity["held out"];
    assert.match(stdout, new RegExp(`^held out +${dense.toFixed(2)} +${quantized.toFixed(2)} `, "m"));
    assert.deepEqual([/From the store: (.*)\./.exec(stdout)[1].split(", "), stderr], [STAGES, ""]);
  });
  await step("--force recomputes the named stage", async () => {
    const { stages } = JSON.parse((await run("reduce", ...flags, "--force", "--json")).stdout);
    assert.deepEqual(stages.map(({ cached }) => cached), [true, true, false]);
  });
  await step("status and gc", async () => {
    const { stdout } = await run("status", ...flags, "--group-size", "8");
    assert.match(stdout, /^fold +cached.*\ngptq +would run: option groupSize: null → 8$/m);
    assert.match((await run("gc", "--all", "--dry-run")).stdout, /^Would free [\d.]+ [KM]iB/m);
    assert(result.stages.some(({ path }) => existsSync(path)));
    assert(JSON.parse((await run("gc", "--older-than", "0", "--json")).stdout).freedBytes > 0);
    assert(!result.stages.some(({ path }) => existsSync(path)));
  });
});

Deno.test("the example runs", async () => {
  const args = ["run", "-A", projectFile("examples/quantize.ts"), await tinyModel("gpt2"), textFile("held")];
  const { code, stdout, stderr } = await deno(args, tempFolder());
  assert.equal(code, 0, stderr);
  assert.match(
    stdout,
    /^quarot on held: perplexity ([\d.]+) dense, [\d.]+ quantized\nthinquant on held: perplexity \1 /,
  );
});
