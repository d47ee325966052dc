import assert from "node:assert/strict";
import { join } from "node:path";
import { parse } from "csv-parse/sync";
import published from "../../../data/published.json" with { type: "json" };
import { messageOf } from "../../../base/errors.ts";
import { runPipeline, runStage } from "../../../tasks/pipeline/pipeline.ts";
import { gapClosed } from "../../../tasks/tables/cells.ts";
import { readSuite } from "../../../tasks/tables/definitions.ts";
import { forecast } from "../../../tasks/tables/dry_run.ts";
import { planSuite } from "../../../tasks/tables/plan.ts";
import { makeTables } from "../../../tasks/tables/tables.ts";
import { deno, projectFile, task } from "../../support/cli.ts";
import { testWith } from "../../support/programs.ts";
import { quickOptions, tempFolder, textFile } from "../../support/runs.ts";
import { tinyModel } from "../../support/tiny_models.ts";

const ODD = `=<script>$(x)%_"'&|#\\{~^\`é中`;
const PERPLEXITY = { measure: "perplexity", text: "wikitext2" };

/** A request for a suite on a tiny model, with a new store. */
async function requestFor(suite) {
  const { model, eval: [text], store, device, ...options } = await quickOptions("gpt2", { weights: "rtn" });
  const path = join(tempFolder(), "suite.json");
  const usual = { models: { tiny: { model } }, options, texts: { wikitext2: { text }, c4: null } };
  await Deno.writeTextFile(path, JSON.stringify({ ...usual, ...suite }));
  return { suite: path, out: join(tempFolder(), "out"), store, device };
}

/** An executor that spares the tests a process for each job, and keeps the jobs that it ran. */
function inProcess() {
  const ran = [];
  async function executor(jobs, { isCached }) {
    const failures = new Map();
    for (const job of jobs) {
      if (await isCached(job)) continue;
      ran.push(job);
      await runStage(job.target, job.options).catch((error) => failures.set(job, messageOf(error)));
    }
    return failures;
  }
  return { ran, executor };
}

const filesIn = (folder) =>
  Object.fromEntries(
    [...Deno.readDirSync(folder)].map(({ name }) => [name, Deno.readTextFileSync(join(folder, name))]),
  );
const cellOf = ({ cells }, row, column, model = "tiny") =>
  cells.find((cell) => cell.row === row && cell.column === column && cell.model === model);
const close = (actual, expected) => assert.ok(Math.abs(actual - expected) < 1e-9, `${actual} is not ${expected}`);

Deno.test("the gap closed comes from mean log-perplexities, paired by seed", () => {
  const samples = (...values) => values.map((value, seed) => ({ seed, value }));
  const { value, spread } = gapClosed(samples(2, 2), samples(3, 5, 100), 1);
  close(value, 100 * (4 - 2) / (4 - 1));
  close(spread, (75 - 50) / Math.SQRT2);
  assert.match(gapClosed(samples(2), samples(1), 1).error, /no gap/);
});

Deno.test("cells hold what the pipeline gives, and a second run writes the same bytes without running", async () => {
  const rows = {
    dense: { label: "Dense", dense: true },
    quarot: { label: "QuaRot", options: { rotation: "quarot" } },
    clipped: { label: "Clipped", options: { rotation: "quarot", clip: 0.8 } },
    same: { label: "The same", options: { rotation: "quarot", clip: 1 } },
  };
  const columns = { ppl: PERPLEXITY, c4: { measure: "perplexity", text: "c4" }, time: { measure: "calibrationTime" } };
  const request = await requestFor({
    seeds: [0, 1],
    tables: {
      own: { definition: { title: "Own", rows, columns }, rows: { clipped: { seeds: [1] } } },
      "miss-probability": { seeds: [0] },
    },
  });
  const empty = await makeTables({ ...request, cachedOnly: true });
  assert.ok(empty.tables.flatMap(({ cells }) => cells).every((cell) => !("value" in cell || "error" in cell)));

  const first = inProcess();
  const { tables: [own, miss], jobs } = await makeTables(request, first);
  assert.equal(first.ran.length, 5, "dense, QuaRot twice, clipped, and the selection");
  const direct = await Promise.all(
    first.ran.filter(({ label }) => label.includes("QuaRot")).map(({ options }) => runPipeline(options)),
  );
  const [a, b] = direct.map(({ perplexity }) => perplexity.held.quantized);
  const cell = cellOf(own, "quarot", "ppl");
  close(cell.value, (a + b) / 2);
  close(cell.spread, Math.abs(a - b) / Math.SQRT2);
  assert.ok(Math.abs(cellOf(own, "dense", "ppl").value / direct[0].perplexity.held.dense - 1) < 1e-6);
  assert.deepEqual(cellOf(own, "same", "ppl").jobs, cell.jobs);
  assert.equal(cellOf(own, "quarot", "c4").value, undefined);
  const stages = direct[0].stages.filter(({ name }) => ["complete", "fold"].includes(name));
  close(cellOf(own, "quarot", "time").samples[0].value, stages[0].seconds + stages[1].seconds);
  assert.deepEqual(
    jobs[cell.jobs[0]].artifacts.map(({ key }) => key),
    direct[0].stages.flatMap((stage) => stage.parts ?? stage).map(({ key }) => key),
  );
  assert.match(jobs[cell.jobs[1]].command, /^deno task eval --model .* --rotation quarot .* --seed 1 /);
  for (const note of ["The text c4 is not scored.", "The row Clipped runs with seed 1."]) {
    assert.ok(own.notes.includes(note));
  }
  const selected = await runStage("select", { ...first.ran.at(-1).options, budget: 4 });
  close(cellOf(miss, "thinquant", "b4").value, selected.stages.at(-1).summary.rotations.r1.missProbability);

  const second = inProcess();
  const out = tempFolder();
  await makeTables({ ...request, out }, second);
  assert.deepEqual(second.ran, []);
  assert.deepEqual(filesIn(out), filesIn(request.out));
  assert.ok((await forecast(request)).jobs.every(({ cached, seconds }) => cached && seconds === 0));
});

Deno.test("each job has its own process, and one that fails names its error and stops no other", async () => {
  const rows = {
    long: { label: "Too long", options: { seqLen: 4096 } },
    quarot: { label: "QuaRot", options: { rotation: "quarot" } },
  };
  const { suite, out, store } = await requestFor({
    tables: { own: { definition: { title: "Own", rows, columns: { memory: { measure: "calibrationMemory" } } } } },
  });
  const ballast = new Uint8Array(2 ** 29).fill(1);
  const { tables: [own] } = await makeTables({ suite, out, store, device: "cpu" });
  assert.match(cellOf(own, "long", "memory").error, /^--seq-len must be at most/);
  const { value } = cellOf(own, "quarot", "memory");
  assert.ok(value > 0.01 && value < ballast.length / 2 ** 30, `${value} GiB includes what this process holds`);
  assert.match(filesIn(out)["own.md"], /\| Too long \| failed \\\[1\\\] \|[^]*- \\\[1\\\] --seq-len must/);

  const again = await deno([
    "run",
    "-q",
    "-A",
    projectFile("tasks/main.ts"),
    "tables",
    "--suite",
    suite,
    "--out",
    "b",
    "--store",
    store,
    "--device",
    "cpu",
  ], out);
  assert.equal(again.code, 1, again.stderr);
  assert.equal(Deno.readTextFileSync(join(out, "b", "tables.json")), Deno.readTextFileSync(join(out, "tables.json")));
});

let odd;
/** The files of a suite whose model and text have odd names. */
const oddTables = () =>
  odd ??= (async () => {
    const request = await requestFor({
      models: { [ODD]: { model: await tinyModel("gpt2") } },
      rows: { dartquant: { models: [] }, spinquant: { models: [] } },
      tables: { tradeoff: {}, cost: {}, "miss-probability": {}, weights: { options: { weights: "rtn" } } },
    });
    await makeTables({ ...request, eval: [textFile("[$a_%]")] }, inProcess());
    return request.out;
  })();

Deno.test("SIGTERM to the task alone ends its running job too", { ignore: Deno.build.os !== "linux" }, async () => {
  const rows = { slow: { label: "Slow", options: { rotation: "thinquant", directions: 2 ** 18 } } };
  const { suite, out, store } = await requestFor({
    tables: { own: { definition: { title: "Own", rows, columns: { ppl: PERPLEXITY } } } },
  });
  const flags = ["--suite", suite, "--out", out, "--store", store, "--device", "cpu"];
  const child = new Deno.Command(Deno.execPath(), {
    args: ["task", "-q", "--config", projectFile("deno.json"), "tables", ...flags],
    stdout: "null",
    stderr: "piped",
  }).spawn();
  const commandOf = ({ name }) => Deno.readTextFile(`/proc/${name}/cmdline`).catch(() => "");
  const users = async () =>
    (await Promise.all([...Deno.readDirSync("/proc")].map(commandOf))).filter((command) => command.includes(store));
  let said = "";
  for await (const text of child.stderr.pipeThrough(new TextDecoderStream())) {
    if (said.includes("To run:") || !(said += text).includes("To run:")) continue;
    assert.ok((await users()).some((command) => command.includes("eval")), "the job is running");
    child.kill("SIGTERM");
  }
  assert.equal((await child.status).code, 143, said);
  assert.deepEqual(await users(), []);
});

Deno.test("odd names stay text in CSV, Markdown and SVG, beside figures marked as published", async () => {
  const files = filesIn(await oddTables());
  const records = parse(files["tradeoff.csv"], { columns: true });
  assert.equal(records[0].model, `'${ODD}`);
  assert.ok(records.some((r) => r.model === "Llama-3-70B" && r.source === "published" && r.value === "5.63"));
  assert.ok(files["tradeoff.md"].includes(`| =&lt;script&gt;\\$(x)%\\_"'&amp;\\|\\#\\\\{\\~^\\\`é中 | ThinQuant |`));
  assert.ok(files["tradeoff.md"].includes("| Llama-3-70B (published) | ThinQuant | 11 min 57 s | 5.63 |"));
  assert.ok(files["tradeoff.md"].includes("The row SpinQuant is not run."));
  for (const name of ["tradeoff.svg", "miss-probability.svg"]) {
    assert.ok(files[name].includes(">=&lt;script&gt;$(x)%_\"'&amp;|"), name);
    assert.doesNotMatch(files[name], /<script|NaN/);
  }
});

const TEX = "texlive-latex-base and texlive-latex-recommended";
testWith("pdflatex", TEX, "the LaTeX compiles, with odd names as text", async (pdflatex) => {
  const cwd = await oddTables();
  const { success, stdout } = await new Deno.Command(pdflatex, {
    args: ["-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "tables.tex"],
    cwd,
  }).output();
  assert.ok(success, new TextDecoder().decode(stdout));
  assert.doesNotMatch(new TextDecoder().decode(Deno.readFileSync(join(cwd, "tables.log"))), /Missing character/);
  const spelled = String.raw`=\textless{}script\textgreater{}\$(x)\%\_\texttt{\char34}'\&\textbar{}\#\textbackslash{}`;
  assert.ok(Deno.readTextFileSync(join(cwd, "cost.tex")).includes(spelled));
});

Deno.test("a dry run of the paper's suite plans every published cell, with the hub switched off", async () => {
  const { code, stdout, stderr } = await task("tables", ["--suite", "paper", "--dry-run", "--json"], tempFolder());
  assert.equal(code, 0, stderr);
  const { cells, jobs } = JSON.parse(stdout);
  const planned = new Set(
    Object.entries(cells).flatMap(([table, list]) => list.map((c) => [table, c.model, c.row, c.column].join())),
  );
  const wanted = Object.entries(published.tables).flatMap(([table, { models }]) =>
    Object.entries(models).flatMap(([model, rows]) =>
      Object.entries(rows).flatMap(([row, values]) => Object.keys(values).map((column) => [table, model, row, column]))
    )
  );
  assert.ok(wanted.length > 200);
  assert.deepEqual(wanted.filter((cell) => !planned.has(cell.join())), []);
  const folds = jobs.filter(({ label, stages }) => label.startsWith("Llama-3.1-405B") && stages.includes("fold"));
  assert.equal(folds.length, 2, "one for QuaRot and one for ThinQuant, whatever the weights' method");
  assert.ok(folds.every(({ stored }) => stored > 2 * 405e9 && stored < 3 * 405e9));
});

Deno.test("a job keeps its released id, unless it asks for an older version of the options", async () => {
  const suite = await readSuite("paper");
  const firstId = async (options) => (await planSuite(suite, options)).jobs[0].id;
  assert.equal(await firstId({}), "eval-daca2d229f00");
  assert.notEqual(await firstId({ optionsVersion: 2 }), "eval-daca2d229f00");
});

Deno.test("the quick and small suites have valid options in every row", async () => {
  for (const name of ["quick", "small"]) {
    const { cells } = await planSuite(await readSuite(name), {});
    for (const table of [...Object.keys(published.tables), "miss-probability", "extensions"]) {
      assert.ok(cells[table].some(({ jobs }) => jobs.size > 0), `${name} ${table}`);
    }
  }
});

Deno.test("a wrong suite or flag is refused before any job runs", async () => {
  const own = (changes) => ({
    own: { definition: { title: "Own", rows: { a: { label: "A" } }, columns: { b: PERPLEXITY }, ...changes } },
  });
  const cases = [
    [{ tables: { nope: {} } }, {}, /must have a "definition" or be one of .*not "nope"/],
    [{ tables: { "../a": {} } }, {}, /letters, digits and hyphens/],
    [{ tables: { cost: { models: ["other"] } } }, {}, /a model must be one of tiny, not "other"/],
    [{ tables: { cost: { rows: { dense: {} } } } }, {}, /a row of cost must be one of/],
    [{ tables: { cost: { options: { clip: 2 } } } }, {}, /row thinquant of the table cost: --clip must be at most 1/],
    [{ tables: { cost: { seed: [1] } } }, {}, /at tables.cost: Unrecognized key: "seed"/],
    [{ tables: own({ columns: { b: { measure: "gap", text: "c4" } } }) }, {}, /baseline: must name a row/],
    [{ tables: own({ plot: "scatter" }) }, {}, /scatter needs two columns/],
    [{ tables: { tables: own().own } }, {}, /"tables"/],
    [{ tables: { cost: {} } }, { suite: "huge" }, /one of paper \| quick \| small, not "huge"/],
    [{ tables: { cost: {} } }, { only: "weights" }, /--only must be one of cost/],
    [
      { tables: { comparison: {} } },
      { eval: ["ptb=a.txt"] },
      /--eval must be NAME=PATH with a NAME of wikitext2 \| c4/,
    ],
    [{ tables: { comparison: {} } }, { eval: ["c4=missing.txt"] }, /no file "missing.txt"/],
    [{ tables: { cost: {} } }, { out: join(textFile("file"), "out") }, /Choose another --out/],
  ];
  for (const [suite, flags, message] of cases) {
    const { ran, executor } = inProcess();
    const request = { ...await requestFor(suite), ...flags };
    await assert.rejects(makeTables(request, { executor }), { name: "InputError", message });
    assert.deepEqual(ran, []);
  }
});
