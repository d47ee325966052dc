import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import { Entry } from "../../workflow/entry.ts";
import { MockNfs } from "../support/mock_nfs.ts";
import { chain, recipe, Sandbox, textOf, writes } from "./store_fixture.ts";

const entries = (box) => [...Deno.readDirSync(join(box.root, "artifacts", recipe.stage))];

Deno.test("NFS: gc and a failed stage leave no folder behind", async () => {
  using box = new Sandbox();
  using nfs = new MockNfs();
  await assert.rejects(box.run((store) => store.produce(recipe, () => assert.fail("at once"))), /at once/);
  assert.deepEqual(entries(box), []);
  await box.run((store) => store.produce(recipe, writes("old")));
  await box.run((store) => store.produce(recipe, writes("new"), { force: true }));
  assert.equal((await box.run((store) => store.gc({ all: true }))).removed.length, 1);
  assert.deepEqual(entries(box), []);
  assert(nfs.renamed > 0);
});

Deno.test("NFS: a deleted file that is still open fails neither a stage nor gc", async () => {
  using box = new Sandbox();
  using _nfs = new MockNfs();
  {
    using held = new DisposableStack();
    const hold = async (path) => held.use(await Deno.open(path, { write: true, create: true }));
    const { path } = await box.run((store) =>
      store.produce(recipe, chain(2, (block, work) => hold(join(work.scratch, `spill-${block}`))))
    );
    assert.equal(await box.run((store) => store.explain(recipe)), "cached");
    await hold(join(path, "block-0"));
    for (const count of [1, 0]) assert.equal((await box.run((store) => store.gc({ all: true }))).removed.length, count);
  }
  await box.run((store) => store.gc());
  assert.deepEqual(entries(box), []);
});

Deno.test("NFS: what another machine has just written or deleted is seen", async () => {
  using box = new Sandbox();
  using nfs = new MockNfs();
  const entry = Entry.of(box.root, recipe);
  nfs.stale.add(join(entry.path, "build.lock"));
  await box.run((store) => store.produce(recipe, writes("there")));
  assert.equal(nfs.stale.size, 0);
  for (const path of [join(box.root, "artifacts"), dirname(entry.path), entry.path, entry.manifestPath]) {
    nfs.absent.add(path);
    assert.equal(textOf(await box.run((store) => store.lookup(recipe))), "there");
  }
});
