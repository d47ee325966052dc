import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { runPipeline, runStage, status } from "../../../mod.ts";
import { runAllOnSlurm, runOnSlurm, submitToSlurm } from "../../../tasks/pipeline/slurm.ts";
import { waitForRuns } from "../../../workflow/slurm/wait.ts";
import { deno, flagsOf, projectFile, task } from "../../support/cli.ts";
import { deepModel, hashesOf, quickOptions, ran, recorder, tempFolder, textFile, words } from "../../support/runs.ts";
import { copyOfTinyModel } from "../../support/tiny_models.ts";
import { drained, run, setPartition, startCluster, until } from "./slurm_cluster.ts";

const AWKWARD = `=$(touch pwned) \`touch pwned\` %j 100% 'a' "b"\n#SBATCH --hold\n<script>`;
const ENVIRONMENT = {
  HF_TOKEN: "hf_notARealToken",
  LD_LIBRARY_PATH: "/no such/$(touch pwned)",
  // Settings for a user's other jobs, and those of a job that the command is typed in.
  SBATCH_ERROR: "errors.txt",
  SBATCH_OUTPUT: "output.txt",
  SBATCH_INPUT: "no-such-input.txt",
  SBATCH_JOB_NAME: "mine",
  SBATCH_EXPORT: "NONE",
  SBATCH_SIGNAL: "B:TERM@600",
  SBATCH_WAIT: "1",
  SQUEUE_PARTITION: "other",
  SCANCEL_PARTITION: "other",
  SLURM_GPUS: "1",
};

Deno.test("under a real Slurm", async ({ step }) => {
  await using cluster = await startCluster();
  if (!cluster) return;

  await step("the daemons listen on loopback only", async () => {
    const sockets = (await run("ss", "-Hltunp")).split("\n");
    for (const daemon of ["slurmctld", "slurmd"]) {
      const pid = Deno.readTextFileSync(join(dirname(cluster.config), `${daemon}.pid`)).trim();
      const addresses = sockets.filter((line) => line.includes(`pid=${pid},`)).map((line) => line.split(/\s+/)[4]);
      assert.match(addresses.join(), /^127(\.\d+){3}:\d+$/);
    }
  });

  await step(
    "two shards select and score as a local run does, after a job is cancelled and the command repeated",
    async () => {
      const folder = tempFolder();
      Deno.renameSync(await copyOfTinyModel("llama3"), join(folder, AWKWARD));
      for (const name of ["seen", "held"]) Deno.writeTextFileSync(join(folder, `${AWKWARD}${name}.txt`), words(name));
      const paths = (base) => ({
        model: join(base, AWKWARD),
        calibration: join(base, `${AWKWARD}seen.txt`),
        eval: [join(base, `${AWKWARD}held.txt`)],
      });
      const options = await quickOptions("llama3", paths(folder));
      const flags = flagsOf({ ...options, ...paths(""), store: `${AWKWARD} store`, shards: 2 });
      const thinquant = async (verb, ...more) => {
        const args = ["task", "-q", "--config", projectFile("deno.json"), verb, ...flags, ...more];
        const { code, stdout, stderr } = await deno(args, folder, ENVIRONMENT);
        assert.equal(code, 0, stderr);
        return stdout;
      };
      const onSlurm = async (...more) =>
        JSON.parse(
          await thinquant("pipeline", "--executor", "slurm", "--time", "10", "--memory", "1G", "--json", ...more),
        );

      await setPartition("DOWN");
      const { jobs } = await onSlurm("--no-wait", "--partition", "main");
      assert.deepEqual(jobs.slice(0, 3).map(({ id, after }) => [id, after]), [["1_0", []], ["1_1", []], ["2", [
        "1_0",
        "1_1",
      ]]]);
      assert.match(
        await run("scontrol", "show", "job", "2"),
        /afterok:1_0.*afterok:1_1[^]*TimeLimit=00:10:00[^]*MinMemoryNode=1G/,
      );
      assert(
        (await run("scontrol", "write", "batch_script", "2", "-")).includes(
          `LD_LIBRARY_PATH='${ENVIRONMENT.LD_LIBRARY_PATH}'`,
        ),
      );
      assert.equal(
        await run(
          "sh",
          "-c",
          'grep -rlF "$0" "$1"; test $? -le 1',
          ENVIRONMENT.HF_TOKEN,
          join(dirname(cluster.config), "state"),
        ),
        "",
      );
      assert.match(await thinquant("status"), /^capture shard 2 of 2 +job 1_1 pending/m);

      await run("scancel", "1_1");
      const [result, local] = await Promise.all([
        onSlurm(),
        runPipeline(options),
        until(
          "all is submitted again",
          async () => (await run("squeue", "--states=all", "--format=%F")).split("\n").includes("22"),
        )
          .then(() => setPartition("UP")),
      ]);
      // The other shard and the dense model's three jobs did not wait for the cancelled one.
      assert.deepEqual(result.jobs.filter(({ queued }) => queued).map(({ id }) => id), ["1_0", "9_0", "9_1", "10"]);
      assert.equal(result.jobs[1].id, "13_1");
      assert.equal(await run("squeue", "--noheader", "--states=all", "--jobs=2,8,12", "--format=%t"), "CA\nCA\nCA");
      assert.deepEqual(result.perplexity, local.perplexity);
      const [found, expected] = [result, local].map((each) => hashesOf({ stages: each.stages.slice(1) }));
      assert(Object.keys(expected).some((name) => name.startsWith("select")));
      assert.deepEqual(found, expected);
      assert.deepEqual(ran(result), ran(local));
      for (const { log } of result.jobs) {
        assert.match(Deno.readTextFileSync(log), /^Computing on .* 1.0 GiB of memory/m);
      }
      assert.deepEqual(result.transfers, local.transfers);
      assert(!existsSync(join(folder, "pwned")));

      await drained();
      const again = await onSlurm();
      assert.deepEqual([again.jobs, ran(again), again.perplexity], [[], [], local.perplexity]);
    },
  );

  await step("a requeued job goes on from its checkpoint", async () => {
    const options = await quickOptions(await deepModel(40), { samples: 2 });
    const { jobs: [job] } = await submitToSlurm({ target: "capture", options });
    const { key } = (await status(options)).stages[0];
    const journal = join(options.store, "artifacts", "capture", key, "work", "journal.json");
    await until(
      "there is a checkpoint",
      () => existsSync(journal) && Deno.readTextFileSync(journal).includes('"checkpoint"'),
    );
    await run("scontrol", "requeue", job.id);
    const local = await runStage("capture", { ...options, store: join(tempFolder(), "store") });
    const result = await runOnSlurm({ target: "capture", options });
    assert.deepEqual(result.jobs.map(({ id }) => id), [job.id]);
    assert.match(Deno.readTextFileSync(job.log), /capture: going on from \d+%/);
    assert.deepEqual(hashesOf(result), hashesOf(local));
  });

  await step(
    "of many runs a shared stage goes once, and a failure names its cause and log and stops no other",
    async () => {
      const options = await quickOptions("gpt2");
      const calibration = textFile("changing");
      const runs = [
        { target: "select", options },
        { target: "select", options: { ...options, select: "linf" } },
        { target: "complete", options: { ...options, calibration } },
        { target: "select", options: { ...options, seqLen: 100_000 } },
      ];
      await setPartition("DOWN");
      const reporter = recorder();
      const waiting = runAllOnSlurm(runs, { reporter });
      await until("it waits", () => reporter.started.some(({ label }) => label === "8 Slurm jobs"));
      Deno.writeTextFileSync(calibration, words("changed"));
      await setPartition("UP");
      const failures = await waiting;

      assert(reporter.notes.includes("Slurm jobs: 1 submitted, 1 in the queue already."));
      assert.deepEqual(runs.map((each) => failures.has(each)), [false, false, true, true]);
      const [, log] = /^Job \d+ \(capture\) failed: The model, a text .* has changed .*\nIts log is (.*)$/.exec(
        failures.get(runs[2]),
      );
      assert.match(Deno.readTextFileSync(log), /^error: The model/m);
      assert.match(failures.get(runs[3]), /--seq-len/);
      assert.deepEqual(ran(await runStage("select", runs[1].options)), []);
      await drained();
    },
  );

  await step("tables gives the figures of a local run", async () => {
    const { model, eval: [text], store, device, ...options } = await quickOptions("gpt2");
    const table = {
      title: "Rounding",
      rows: { rtn: { label: "RTN", options: { rotation: "none", weights: "rtn" } } },
      columns: { perplexity: { measure: "perplexity", text: "held" } },
    };
    const suite = {
      models: { tiny: { model } },
      options,
      texts: { held: { text } },
      tables: { mine: { definition: table } },
    };
    const folder = tempFolder();
    Deno.writeTextFileSync(join(folder, "suite.json"), JSON.stringify(suite));
    const flags = flagsOf({ suite: "suite.json", out: "out", store, device, executor: "slurm", shards: 2 });
    const { code, stderr } = await task("tables", flags, folder);
    assert.equal(code, 0, stderr);
    assert.match(stderr, /Slurm jobs: 7 submitted/);
    const { perplexity } = await runPipeline(
      await quickOptions("gpt2", { preset: "paper", ...table.rows.rtn.options }),
    );
    assert(Deno.readTextFileSync(join(folder, "out", "tables.json")).includes(`${perplexity.held.quantized}`));
  });

  await step("a job that Slurm has forgotten is judged by its log", async () => {
    const logs = [
      "error: pre-empted once\nFinished on cpu.\n",
      "capture: 10%\nslurmstepd: error: Detected 1 oom-kill event\n",
    ];
    const runs = logs.map((text, i) => [{ id: `900${i}`, stage: "capture", after: [], log: textFile("log", text) }]);
    const [finished, killed] = await waitForRuns(runs, recorder());
    assert.equal(finished, undefined);
    assert.match(killed, /^Job 9001 \(capture\) left the queue unfinished: Detected 1 oom-kill event\nIts log is /);
  });

  await step("what sbatch refuses is passed on", async () => {
    const control = { resources: { partition: "nowhere" } };
    await assert.rejects(
      submitToSlurm({ target: "capture", options: await quickOptions("gpt2") }, control),
      { name: "InputError", message: /invalid partition/ },
    );
  });
});
