/**
 * Compiles each AssemblyScript file of kernels/cpu/assembly/ (or only those named) to kernels/cpu/wasm/. The results
 * are committed so that a run needs no compiler; `--check` fails if one is out of date.
 */
import asc from "assemblyscript/asc";
import { Buffer } from "node:buffer";
import { fileURLToPath } from "node:url";
import { MAX_PAGES } from "./wasm_module.ts";

const root = fileURLToPath(new URL("./", import.meta.url));
const FLAGS = ["-O3", "--noAssert", "--runtime", "stub", "--enable", "simd,relaxed-simd", "--use", "abort="];

/** The modules whose instances on several threads work in one memory, and the further flags for those. */
const SHARING_MODULES = ["linalg_admm"];
const SHARING_FLAGS = ["--enable", "threads", "--importMemory", "--sharedMemory", "--maximumMemory", `${MAX_PAGES}`];

async function compile(name: string): Promise<Uint8Array> {
  let binary: Uint8Array | undefined;
  const flags = SHARING_MODULES.includes(name) ? [...FLAGS, ...SHARING_FLAGS] : FLAGS;
  const { error, stderr } = await asc.main([`assembly/${name}.ts`, "--baseDir", root, "-o", "out.wasm", ...flags], {
    writeFile(_path: string, contents: Uint8Array | string): void {
      binary = contents as Uint8Array;
    },
  });
  if (error || !binary) throw new Error(`Cannot compile ${name}.ts:\n${stderr}`);
  return binary;
}

const checkOnly = Deno.args.includes("--check");
const requestedNames = Deno.args.filter((argument) => argument !== "--check");
const allNames = [...Deno.readDirSync(`${root}assembly`)].map(({ name }) => name.replace(/\.ts$/, ""));
for (const name of requestedNames.length > 0 ? requestedNames : allNames) {
  const binary = await compile(name);
  const path = `${root}wasm/${name}.wasm`;
  if (!checkOnly) await Deno.writeFile(path, binary);
  else if (Buffer.compare(binary, await Deno.readFile(path)) !== 0) {
    console.error(`${name}.wasm is out of date: run \`deno task build:wasm\``);
    Deno.exitCode = 1;
  }
}
