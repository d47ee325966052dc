import assert from "node:assert/strict";
import { basename, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Random } from "../../base/random.ts";
import type { Workspace } from "../../workflow/store.ts";
import { LARGE_CHECKPOINT } from "../../workflow/workspace.ts";
import { chain, flipBit, recipe, Sandbox, textOf, writes } from "./store_fixture.ts";

async function unbroken(blocks: number) {
  using box = new Sandbox();
  return await box.run((store) => store.produce(recipe, chain(blocks)));
}

/** Runs the stage to its end, checks it against an unbroken run, and returns the blocks that it had to compute. */
async function finish(box: Sandbox, blocks: number) {
  const computed: number[] = [];
  const artifact = await box.run((store) => store.produce(recipe, chain(blocks, (block) => computed.push(block))));
  const expected = await unbroken(blocks);
  assert.deepEqual([artifact.hash, artifact.summary], [expected.hash, expected.summary]);
  assert.equal(box.files().length, blocks + 1);
  assert.equal(await box.run((store) => store.explain(recipe)), "cached");
  return computed;
}

function interrupt(box: Sandbox, at: number, fail: (work: Workspace) => unknown = () => assert.fail("interrupted")) {
  return box.run((store) => store.produce(recipe, chain(4, (block, work) => block === at && fail(work))));
}

/** The stage in a process of its own, with the least permissions. */
function spawn(box: Sandbox, blocks: number, stopAt: number) {
  const script = join(import.meta.dirname!, "store_fixture.ts");
  const child = new Deno.Command(Deno.execPath(), {
    args: ["run", "--no-check", "--allow-read", "--allow-write", script, box.root, `${blocks}`, `${stopAt}`],
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  const reader = child.stdout.getReader();
  let output = "";
  const readUntil = async (pattern?: RegExp) => {
    while (!pattern?.test(output)) {
      const { value } = await reader.read();
      if (value === undefined) return;
      output += new TextDecoder().decode(value);
    }
  };
  /** Kills the process, or without a signal lets it go on. Returns the lines that it printed. */
  const end = async (signal?: Deno.Signal) => {
    if (signal !== undefined) child.kill(signal);
    else await child.stdin.close();
    await readUntil();
    assert.equal((await child.status).signal, signal ?? null);
    if (signal !== undefined) await child.stdin.close();
    return output.trim().split("\n");
  };
  return { readUntil, end };
}

Deno.test("survival: a run killed at random moments ends with the same bytes and repeats little", async () => {
  using box = new Sandbox();
  const random = new Random(0);
  const [blocks, kills] = [40, 8];
  const started: number[] = [];
  for (let kill = 1; kill <= kills; kill++) {
    const child = spawn(box, blocks, 4 * kill);
    await child.readUntil(/\d+\n\d+\n/);
    await sleep(random.below(12));
    started.push(...(await child.end(kill % 4 === 0 ? "SIGINT" : "SIGKILL")).map(Number));
    assert.equal(await box.run((store) => store.explain(recipe)), "interrupted; will resume");
  }
  assert.ok(started.every(Number.isInteger), "a kill must never look like damage");
  started.push(...await finish(box, blocks));
  assert.ok(started.length <= blocks + kills, `${started.length} blocks were started`);
  assert.deepEqual(box.warnings, []);
});

for (const [fate, signal, left] of [["finishes", undefined, []], ["is killed", "SIGKILL", [2, 3]]] as const) {
  Deno.test(`survival: a second run waits for the first, which gc spares and which ${fate}`, async () => {
    using box = new Sandbox();
    const child = spawn(box, 4, 2);
    await child.readUntil(/2\n/);
    const waiting = Promise.withResolvers<string>();
    await using store = await box.open({ ...box.reporter, info: waiting.resolve });
    assert.deepEqual(await store.gc({ all: true }), { removed: [], freedBytes: 0, inUse: 1 });
    assert.equal(await store.explain(recipe), "being computed by another run");
    const computed: number[] = [];
    const second = store.produce(recipe, chain(4, (block) => computed.push(block)));
    assert.match(await waiting.promise, /Waiting for another run that is computing gptq/);
    await child.end(signal);
    const { hash, cached } = await second;
    assert.deepEqual([hash, cached, computed], [(await unbroken(4)).hash, signal === undefined, left]);
  });
}

Deno.test("survival: readers, forced runs and gc at once never lose a file that was handed out", async () => {
  using box = new Sandbox();
  const repeat = async (step: (round: number) => Promise<unknown>) => {
    for (let round = 0; round < 40; round++) await step(round);
  };
  const use = (force: boolean) => (round: number) =>
    box.run(async (store) => {
      await sleep(round % 7);
      const artifact = await store.produce(recipe, writes("same"), { force: force && round % 3 === 0 });
      await sleep(round % 3);
      assert.equal(textOf(artifact), "same");
    });
  const collect = () => box.run((store) => store.gc({ all: true }).then(() => sleep(2)));
  await Promise.all([use(false), use(false), use(true), collect, collect].map(repeat));
  assert.deepEqual(box.warnings, []);
});

const DAMAGES: Record<string, (path: string) => void> = {
  "a flipped bit": (path) => {
    // In a record, change a digit: the JSON stays valid.
    flipBit(path, /(?<="seconds": )\d/.exec(Deno.readTextFileSync(path))?.index);
  },
  "truncation": (path) => Deno.truncateSync(path, Deno.statSync(path).size - 2),
  "emptying": (path) => Deno.truncateSync(path, 0),
};

for (const [name, damage] of Object.entries(DAMAGES)) {
  Deno.test(`survival: ${name} in a finished artifact is recomputed, with one warning`, async () => {
    using box = new Sandbox();
    await finish(box, 2);
    for (const file of ["block-0", "block-1", "manifest.json"]) {
      damage(box.files().find((path) => basename(path) === file)!);
      assert.match(await box.run((store) => store.explain(recipe)), /^damaged: /);
      box.warnings.length = 0;
      assert.deepEqual(await finish(box, 2), [0, 1]);
      assert.equal(box.warnings.length, 1);
      assert.match(box.warnings[0], new RegExp(`gptq .* is damaged .*${file.replace(".json", "")}`));
    }
  });

  Deno.test(`survival: ${name} in unfinished work is not resumed from`, async () => {
    for (const file of ["block-0", "hidden", "journal.json"]) {
      using box = new Sandbox();
      await assert.rejects(interrupt(box, 2), /interrupted/);
      damage(box.files().find((path) => basename(path) === file)!);
      assert.deepEqual(await finish(box, 4), [0, 1, 2, 3]);
      assert.match(box.warnings.join(), /unfinished work of gptq .* is damaged/);
    }
  });
}

Deno.test("survival: a resumed run has the intact outputs, an empty scratch folder and the earlier seconds", async () => {
  using box = new Sandbox();
  await assert.rejects(interrupt(box, 3));
  const journal = box.files().find((path) => basename(path) === "journal.json")!;
  const { seconds } = JSON.parse(Deno.readTextFileSync(journal)).content;
  Deno.mkdirSync(join(journal, "../scratch"));
  Deno.writeTextFileSync(join(journal, "../scratch/spill"), "left by a kill");
  Deno.removeSync(box.files().find((path) => basename(path) === "block-1")!);
  const artifact = await box.run((store) =>
    store.produce(recipe, (work) => {
      assert.deepEqual([work.resumed, [...Deno.readDirSync(work.scratch)]], [undefined, []]);
      return Promise.resolve([0, 1, 2, 3].filter((block) => work.has(`block-${block}`)));
    })
  );
  assert.deepEqual(artifact.summary, [0, 2]);
  assert.ok(artifact.seconds > seconds);
});

Deno.test("survival: force does not resume", async () => {
  using box = new Sandbox();
  await assert.rejects(interrupt(box, 3));
  const artifact = await box.run((store) => store.produce(recipe, writes("new"), { force: true }));
  assert.deepEqual(Object.keys(artifact.files), ["out"]);
});

Deno.test("survival: a full disk is a RunError, frees the partial file and keeps finished blocks", async () => {
  const fillDisk = async (path: string) => {
    await Deno.writeTextFile(path, "half");
    throw Object.assign(new Error("os error 28"), { code: "ENOSPC" });
  };
  const failures = [
    (work: Workspace) => work.write("block-2", fillDisk),
    (work: Workspace) => work.checkpoint(3, { hidden: fillDisk }),
    (work: Workspace) => fillDisk(join(work.scratch, "spill")),
  ];
  for (const fail of failures) {
    using box = new Sandbox();
    await assert.rejects(interrupt(box, 2, fail), /RunError: The disk is full: gptq cannot write to .*my store/);
    assert.deepEqual(box.files().map((path) => basename(path)), ["block-0", "block-1", "hidden", "journal.json"]);
    assert.deepEqual(await finish(box, 4), [2, 3]);
  }
});

Deno.test("survival: a large checkpoint stands for some seconds, and a run goes on from it to the same bytes", async () => {
  for (const [secondsPerBlock, repeated] of [[0, [1, 2, 3]], [LARGE_CHECKPOINT.seconds, [3]]] as const) {
    using box = new Sandbox();
    using clock = new DisposableStack();
    let now = 0;
    performance.now = () => now;
    clock.defer(() => Reflect.deleteProperty(performance, "now"));
    const stage = chain(4, (block) => {
      now += 1000 * secondsPerBlock;
      if (block === 3) assert.fail("interrupted");
    }, LARGE_CHECKPOINT.bytes);
    await assert.rejects(box.run((store) => store.produce(recipe, stage)), /interrupted/);
    clock.dispose();
    assert.deepEqual(await finish(box, 4), repeated);
  }
});

Deno.test("survival: a checkpoint of known size waits until the work at risk is worth its cost", async () => {
  const { workPerWrite, bytesPerSecond } = LARGE_CHECKPOINT;
  using box = new Sandbox();
  using clock = new DisposableStack();
  let now = 0;
  performance.now = () => now;
  clock.defer(() => Reflect.deleteProperty(performance, "now"));
  const saved = [];
  await box.run((store) =>
    store.produce(recipe, async (work) => {
      for (const block of [0, 1, 2, 3, 4, 5, 6, 7]) {
        now += 1000 * 0.4 * workPerWrite;
        const write = (path) => {
          // Writing takes twice as long as expected.
          now += 2000;
          saved.push(block);
          return Deno.writeFile(path, new Uint8Array(LARGE_CHECKPOINT.bytes));
        };
        await work.checkpoint(block, { streams: Object.assign(write, { bytes: bytesPerSecond }) });
      }
      return null;
    })
  );
  assert.deepEqual(saved, [2, 7]);
});

Deno.test("survival: many small outputs that are committed at once are all kept", async () => {
  using box = new Sandbox();
  const names = Array.from({ length: 40 }, (_, i) => `file-${i}`);
  const interrupted = async (work) => {
    for (const name of names) await work.write(name, (path) => Deno.writeTextFile(path, name), { aside: true });
    assert.fail("interrupted");
  };
  await assert.rejects(box.run((store) => store.produce(recipe, interrupted)), /interrupted/);
  const listKept = (work) => Promise.resolve(names.filter((name) => work.has(name)));
  assert.deepEqual((await box.run((store) => store.produce(recipe, listKept))).summary, names);
});

Deno.test("survival: outputs written aside are in the result, and are kept if the stage then fails", async () => {
  using box = new Sandbox();
  const written = [];
  const stage = (fails) => async (work) => {
    for (const name of ["a", "b", "c"].slice(0, fails ? 2 : 3).filter((name) => !work.has(name))) {
      await work.write(name, (path) => Deno.writeTextFile(path, `${written.push(name)}`), { aside: true });
    }
    if (fails) assert.fail("interrupted");
  };
  await assert.rejects(box.run((store) => store.produce(recipe, stage(true))), /interrupted/);
  const artifact = await box.run((store) => store.produce(recipe, stage(false)));
  assert.deepEqual([written, Object.keys(artifact.files)], [["a", "b", "c"], ["a", "b", "c"]]);
});
