/** What one machine's Slurm cannot show, against scripts that stand in for its commands. */
import assert from "node:assert/strict";
import { delimiter, join } from "node:path";
import { deno, flagsOf, projectFile } from "../../support/cli.ts";
import { quickOptions, tempFolder } from "../../support/runs.ts";

const SCRIPTS = {
  sbatch: `cat >/dev/null; env >sbatch.env; echo "$2" | cut -d= -f2 >>names; echo "$(wc -l <names);far" | tr -d ' '`,
  // Each look takes the next of the first job's states.
  squeue: `env >squeue.env; [ -s states ] || exit 0
    echo "1|$(head -n 1 states)|$(head -n 1 names)|None"; tail -n +2 states >rest; mv rest states`,
  scancel: "",
};

async function mockSlurm() {
  const folder = tempFolder();
  for (const [name, script] of Object.entries(SCRIPTS)) {
    Deno.writeTextFileSync(join(folder, name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  }
  const flags = flagsOf({ ...await quickOptions("gpt2"), device: "auto", executor: "slurm" });
  // In the sandbox, Deno starts no program while a variable such as LD_LIBRARY_PATH is passed on.
  const program = ["run", "-q", "-P=cluster", "--config", projectFile("deno.json"), projectFile("tasks/main.ts")];
  const task = [...program, "capture", ...flags, "--no-wait", "--json"];
  const PATH = [folder, Deno.env.get("PATH")].join(delimiter);
  return {
    submit: (env, ...more) => deno([...task, ...more], folder, { PATH, LD_LIBRARY_PATH: folder, ...env }),
    read: (name) => Deno.readTextFileSync(join(folder, name)),
    setStates: (...states) => Deno.writeTextFileSync(join(folder, "states"), `${states.join("\n")}\n`),
  };
}

const test = (name, fn) => Deno.test({ name, fn, ignore: Deno.build.os === "windows" });

test("the cluster that sbatch is told of is the one that squeue asks, and several are refused", async () => {
  const slurm = await mockSlurm();
  const env = { SBATCH_CLUSTERS: "far", SBATCH_ACCOUNT: "lab", SBATCH_GPUS_PER_NODE: "4" };
  const { stdout, stderr } = await slurm.submit(env, "--gpus", "1");
  assert.equal(JSON.parse(stdout || assert.fail(stderr)).jobs[0].id, "1");
  assert.match(slurm.read("squeue.env"), /^SLURM_CLUSTERS=far$/m);
  assert.match(slurm.read("sbatch.env"), /^SBATCH_ACCOUNT=lab$/m);
  assert.doesNotMatch(slurm.read("sbatch.env"), /SBATCH_GPUS_PER_NODE/);

  const several = await slurm.submit({ SBATCH_CLUSTERS: "far,near" });
  assert.equal(several.code, 2);
  assert.match(several.stderr, /SBATCH_CLUSTERS is "far,near".* Name one cluster/);
});

test("a job that is completing is kept if it was requeued, and replaced if it was cancelled", async () => {
  const slurm = await mockSlurm();
  await slurm.submit();
  for (const [next, expected] of [["PENDING", ["1", true]], ["CANCELLED", ["2", false]]]) {
    slurm.setStates("COMPLETING", "COMPLETING", next);
    const { stdout, stderr } = await slurm.submit();
    assert.match(stderr, /Job 1 is completing/);
    assert.deepEqual(JSON.parse(stdout).jobs.map(({ id, queued }) => [id, queued]), [expected]);
  }
});
