/** What the processor offers for integer products. */

/** With any of these, ONNX Runtime's own integer product is the faster one. */
const LATER_EXTENSIONS = ["avx_vnni", "avx512bw"];

/** The processor's extensions. The list is empty unless this is Linux on x86-64, and Deno may read it. */
const extensions = readExtensions();

/** Whether the AVX2 kernel can run. */
export const HAS_AVX2: boolean = extensions.includes("avx2");

/** Whether the AVX2 kernel is the fastest. */
export const PREFERS_AVX2: boolean = HAS_AVX2 && !LATER_EXTENSIONS.some((name) => extensions.includes(name));

function readExtensions(): string[] {
  const path = "/proc/cpuinfo";
  const { os, arch } = Deno.build;
  const mayRead = Deno.permissions.querySync({ name: "read", path }).state === "granted";
  if (os !== "linux" || arch !== "x86_64" || !mayRead) return [];
  try {
    return Deno.readTextFileSync(path).match(/^flags\s*: (.*)$/m)?.[1].split(" ") ?? [];
  } catch {
    return [];
  }
}
