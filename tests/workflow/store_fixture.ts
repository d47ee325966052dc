/** A small resumable stage and a temporary store, for the tests of the store. */
import { join } from "node:path";
import { type Reporter, silent } from "../../base/reporter.ts";
import { sha256 } from "../../workflow/hashing.ts";
import { type Artifact, type KeyMaterial, Store, type Workspace } from "../../workflow/store.ts";

export const recipe: KeyMaterial = { stage: "gptq", version: 1, options: { weights: "gptq" }, inputs: { fold: "f1" } };

/** A stage like gptq: each block depends on hidden state that only the checkpoint holds, with `ballast` bytes. */
export function chain(blocks: number, onBlock?: (block: number, work: Workspace) => unknown, ballast = 0) {
  return async (work: Workspace): Promise<{ last: string }> => {
    let hidden = work.resumed ? await Deno.readTextFile(work.resumed.path("hidden")) : "start";
    for (let block = Number(work.resumed?.state ?? 0); block < blocks; block++) {
      await onBlock?.(block, work);
      hidden = sha256(hidden);
      await work.write(`block-${block}`, (path) => Deno.writeTextFile(path, hidden.repeat(100)));
      await work.checkpoint(block + 1, {
        hidden: (path) => Deno.writeTextFile(path, hidden),
        ...(ballast > 0 && { ballast: (path: string) => Deno.writeFile(path, new Uint8Array(ballast)) }),
      });
    }
    return { last: hidden };
  };
}

/** A stage that writes one text. */
export function writes(text: string) {
  return (work: Workspace): Promise<void> => work.write("out", (path) => Deno.writeTextFile(path, text));
}

/** The text that {@link writes} wrote. */
export function textOf(artifact: Artifact): string {
  return Deno.readTextFileSync(join(artifact.path, "out"));
}

/** A temporary folder with a store in it, and all that its runs have reported. */
export class Sandbox implements Disposable {
  readonly folder = Deno.makeTempDirSync();
  readonly root = join(this.folder, "my store");
  readonly warnings: string[] = [];
  readonly reporter: Reporter = { ...silent, warn: (message) => this.warnings.push(message) };

  open(reporter = this.reporter): Promise<Store> {
    return Store.open(this.root, reporter);
  }

  /** One whole run: opens the store, uses it and closes it. */
  async run<T>(use: (store: Store) => Promise<T>): Promise<T> {
    await using store = await this.open();
    return await use(store);
  }

  /** Every file in the store that is not empty. */
  files(folder = this.root): string[] {
    return [...Deno.readDirSync(folder)].flatMap(({ name, isDirectory }) => {
      const path = join(folder, name);
      return isDirectory ? this.files(path) : Deno.statSync(path).size > 0 ? [path] : [];
    }).sort();
  }

  [Symbol.dispose](): void {
    Deno.removeSync(this.folder, { recursive: true });
  }
}

/** Changes one bit of a file, and leaves its size and modification time as they were. */
export function flipBit(path: string, at = 0): void {
  const { atime, mtime } = Deno.statSync(path);
  const bytes = Deno.readFileSync(path);
  bytes[at] ^= 1;
  Deno.writeFileSync(path, bytes);
  Deno.utimeSync(path, atime!, mtime!);
}

// As a child process: runs `chain` in a store, prints each block as it starts, and stops for good at the given one.
if (import.meta.main) {
  const [root, blocks, stopAt] = Deno.args;
  await using store = await Store.open(root, { ...silent, warn: (message) => console.log(`warning: ${message}`) });
  await store.produce(
    recipe,
    chain(Number(blocks), async (block) => {
      console.log(block);
      if (block === Number(stopAt)) await Deno.stdin.read(new Uint8Array(1));
    }),
  );
}
