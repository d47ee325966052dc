/** The calls of glibc that only make a run faster or smaller. They are absent on other systems. */

const SYMBOLS = {
  malloc_trim: { parameters: ["usize"], result: "i32" },
  mallopt: { parameters: ["i32", "i32"], result: "i32" },
  madvise: { parameters: ["usize", "usize", "i32"], result: "i32" },
  open: { parameters: ["buffer", "i32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  posix_fadvise: { parameters: ["i32", "i64", "i64", "i32"], result: "i32", nonblocking: true },
} as const;

type Libc = Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];

let loaded: Libc | null | undefined;

/** Loads the library on first use, if Deno may do so without asking. */
export function libc(): Libc | null {
  if (loaded !== undefined) return loaded;
  const allowed = Deno.build.os === "linux" && Deno.permissions.querySync({ name: "ffi" }).state === "granted";
  try {
    return loaded = allowed ? Deno.dlopen("libc.so.6", SYMBOLS).symbols : null;
  } catch {
    return loaded = null;
  }
}
