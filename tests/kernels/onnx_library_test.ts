import assert from "node:assert/strict";
import { openLibrary } from "../../kernels/cpu/onnx_library.ts";

Deno.test("a library that does not load is explained for each system", () => {
  const { dlopen } = Deno;
  using restore = new DisposableStack();
  restore.defer(() => Deno.dlopen = dlopen);
  for (
    const [os, arch, said, message] of [
      ["darwin", "x86_64", "", /no build for Intel Macs/],
      ["freebsd", "x86_64", "", /Linux, macOS and Windows only/],
      ["darwin", "aarch64", "Symbol not found", /needs macOS 14 .* Symbol not found/],
      ["windows", "x86_64", "The specified module could not be found.", /Visual C\+\+ Redistributable/],
      ["linux", "aarch64", "version `GLIBC_2.28' not found", /needs glibc 2\.28/],
      ["linux", "x86_64", "failed to map segment from shared object", /noexec/],
      ["linux", "x86_64", "file too short", /libonnxruntime.so.1 is missing or damaged/],
    ]
  ) {
    Deno.dlopen = () => {
      throw new Error(said);
    };
    assert.throws(() => openLibrary({ os, arch }), { name: "RunError", message });
  }
});
