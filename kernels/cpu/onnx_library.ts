/** Loads the library that the onnxruntime-node package ships, and says why a machine cannot. */
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { messageOf, RunError } from "../../base/errors.ts";

const SYMBOLS = { OrtGetApiBase: { parameters: [], result: "pointer" } } as const;

/** The library's file name and its requirements on each operating system. The keys are the package's folder names. */
const SYSTEMS: Record<string, { file: string; needs: string }> = {
  linux: {
    file: "libonnxruntime.so.1",
    needs: "glibc 2.28 or later and the libstdc++ of GCC 6 or later. On an older system or Alpine, use a container",
  },
  darwin: { file: "libonnxruntime.1.dylib", needs: "macOS 14 or later" },
  win32: { file: "onnxruntime.dll", needs: "the current Microsoft Visual C++ Redistributable" },
};

/** Opens the library for a machine. Throws a `RunError` with the cause if it is missing or does not load. */
export function openLibrary(
  { os, arch }: Pick<typeof Deno.build, "os" | "arch"> = Deno.build,
): Deno.DynamicLibrary<typeof SYMBOLS> {
  const system = os === "windows" ? "win32" : os;
  const folder = `${system}/${arch === "aarch64" ? "arm64" : "x64"}`;
  const failure = (cause: string): RunError => new RunError(`Cannot load ONNX Runtime for ${folder}. ${cause}`);
  if (folder === "darwin/x64") {
    throw failure("It has no build for Intel Macs. On Apple silicon, install Deno for arm64.");
  }
  if (!(system in SYSTEMS)) throw failure("It has builds for Linux, macOS and Windows only.");
  const { file, needs } = SYSTEMS[system];
  const path = fileURLToPath(new URL(`../bin/napi-v6/${folder}/${file}`, import.meta.resolve("onnxruntime-node")));
  try {
    return Deno.dlopen(path, SYMBOLS);
  } catch (error) {
    const systemMessage = messageOf(error);
    if (error instanceof Deno.errors.NotCapable) throw failure(systemMessage);
    if (!existsSync(path) || /too short|invalid ELF/.test(systemMessage)) {
      throw failure(`${path} is missing or damaged. Delete its package's folder, and Deno fetches it again.`);
    }
    const advice = /failed to map segment/.test(systemMessage)
      ? "Its file system may be mounted noexec: set DENO_DIR to another, or raise `ulimit -v`"
      : `It needs ${needs}`;
    throw failure(`${advice}. The system says: ${systemMessage}`);
  }
}

/** This is never called. The import in it makes Deno fetch the package without loading its Node binding. */
function _fetchPackage(): Promise<unknown> {
  return import("onnxruntime-node");
}
