/** What the scripts that record a release share. */
import assert from "node:assert/strict";
import { cpSync, rmSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { digestsIn, FIXTURES, flagsOf, FOLDER } from "../release/fixture.ts";
import { exportsOf } from "../release/surface.ts";
import { deno, projectFile } from "../support/cli.ts";
import { tempFolder } from "../support/runs.ts";

/** The options of every recorded generation. */
export const GENERATION = { prompt: "Once upon", maxTokens: 4, compare: true };

/** Types commands into a checkout of a release, and writes what they give into that release's fixture. */
export class ReleaseRecorder {
  /** The folder that the commands are typed in. */
  folder = tempFolder();

  constructor(release, checkout) {
    this.fixture = FIXTURES[release];
    this.checkout = resolve(checkout);
    this.config = join(this.checkout, "deno.json");
  }

  /** Imports a module of the release. */
  import(path) {
    return import(pathToFileURL(join(this.checkout, path)).href);
  }

  /** Removes what was recorded before. */
  emptyFixture() {
    rmSync(this.fixture, { recursive: true, force: true });
    Deno.mkdirSync(join(this.fixture, "runs"), { recursive: true });
    const attributes = "# A changed line end would fail the checksums.\n* -text\n";
    Deno.writeTextFileSync(join(this.fixture, ".gitattributes"), attributes);
  }

  /** Runs one of the release's tasks. */
  task(args, cwd = this.folder) {
    return deno(["task", "-q", "--config", this.config, ...args], cwd);
  }

  /** What that task prints with `--json`. */
  async printed(args, cwd) {
    const { code, stdout, stderr } = await this.task([...args, "--json"], cwd);
    assert.equal(code, 0, stderr);
    return JSON.parse(stdout);
  }

  /** Writes `value` as `NAME.json`. */
  record(name, value, indent = 1) {
    const path = join(this.fixture, `${name}.json`);
    Deno.mkdirSync(dirname(path), { recursive: true });
    Deno.writeTextFileSync(path, `${JSON.stringify(value, null, indent).replaceAll(this.folder, FOLDER)}\n`);
  }

  /** Records a run's result, its export to each of the `formats` that takes it, and a generation. */
  async recordRun(name, options, formats = ["hf", "compressed-tensors", "gguf", "onnx", "rotations"]) {
    const flags = flagsOf(options);
    const result = await this.printed(["pipeline", ...flags]);
    const exports = {};
    for (const format of formats) {
      const out = join(tempFolder(), "out");
      const { code, stderr } = await this.task(["export", ...flags, "--format", format, "--out", out]);
      if (code === 2) continue;
      assert.equal(code, 0, stderr);
      const read = (file) => JSON.parse(Deno.readTextFileSync(join(out, file)));
      const { files: _, ...manifest } = read("thinquant.json");
      exports[format] = { digests: digestsIn(out), config: read("config.json"), manifest };
      if (format === "rotations") {
        cpSync(join(out, "rotations.safetensors"), join(this.fixture, `runs/${name}.safetensors`));
      }
    }
    const { quantized, dense } = await this.printed(["generate", ...flags, ...flagsOf(GENERATION)]);
    const generation = { options: GENERATION, quantized: quantized.tokens, dense: dense.tokens };
    this.record(`runs/${name}`, { result, exports, generation });
    console.log(`${name} exports to ${Object.keys(exports).join(", ")}`);
  }

  /** Copies the folder into the fixture. The store remembers its inputs by their real paths, which are replaced. */
  async keepFolder() {
    const { readRecord, writeRecord } = await this.import("workflow/records.ts");
    const { sha256 } = await this.import("workflow/hashing.ts");
    cpSync(this.folder, join(this.fixture, "folder"), { recursive: true });
    const hashes = join(this.fixture, "folder/store/hashes");
    for (const { name } of [...Deno.readDirSync(hashes)]) {
      const memo = await readRecord(join(hashes, name));
      const path = memo.path.replace(this.folder, FOLDER);
      Deno.removeSync(join(hashes, name));
      await writeRecord(join(hashes, `${sha256(path)}.json`), { ...memo, path });
    }
  }

  /** The release's exports, tasks and flags. `flagsOfVerb` lists the flags of one verb. */
  async surface(flagsOfVerb) {
    const { tasks } = JSON.parse(Deno.readTextFileSync(this.config));
    const surface = { exports: {}, tasks: Object.keys(tasks), flags: {} };
    for (const path of ["mod.ts", "kernels/webgpu/backend.ts"]) {
      surface.exports[path] = exportsOf(await this.import(path));
    }
    for (const verb of surface.tasks.filter((name) => tasks[name].includes("tasks/main.ts"))) {
      surface.flags[verb] = await flagsOfVerb(verb);
    }
    return surface;
  }

  /** The names of the JSON files in one of the release's folders of data. */
  dataFiles(kind) {
    return Object.keys(digestsIn(join(this.checkout, "data", kind))).map((name) => name.replace(".json", ""));
  }

  /**
   * Fails unless the release accepts the programs that stand for its users', and they name every type of its mod.ts.
   */
  async checkPrograms(...programs) {
    const sources = programs.map((program) => Deno.readTextFileSync(projectFile(program)));
    for (const source of sources) {
      const path = join(tempFolder(), "program.ts");
      Deno.writeTextFileSync(path, source.replaceAll('"../../', `"${pathToFileURL(this.checkout)}/`));
      const { code, stderr } = await deno(["check", "--config", this.config, path], this.checkout);
      assert.equal(code, 0, stderr);
    }
    const types = Deno.readTextFileSync(join(this.checkout, "mod.ts")).match(/^export [^;]*;/gm).join("");
    for (const name of types.match(/\b[A-Z]\w+/g)) assert.match(sources.join(), new RegExp(`thinquant\\.${name}\\b`));
  }
}
