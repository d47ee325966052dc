import { libc } from "./libc.ts";

const HUGE_PAGE = 2n ** 21n;
const MADV_HUGEPAGE = 14;

/**
 * Allocates a buffer that is about to be filled. A large one asks Linux for huge pages, with which one page fault does
 * the work of 512.
 */
export function allocateBuffer(bytes: number): ArrayBuffer {
  const buffer = new ArrayBuffer(bytes);
  const system = bytes >= 4n * HUGE_PAGE ? libc() : null;
  if (!system) return buffer;
  const alignDown = (address: bigint): bigint => address - address % HUGE_PAGE;
  const address = Deno.UnsafePointer.value(Deno.UnsafePointer.of(buffer));
  const start = alignDown(address + HUGE_PAGE - 1n);
  const end = alignDown(address + BigInt(bytes));
  system.madvise(start, end - start, MADV_HUGEPAGE);
  return buffer;
}

/** The buffer that was recycled last, until it is taken. */
let spare: ArrayBuffer | undefined;

/** Empties every view of an array's buffer, as `discard` does, but keeps the memory for `uninitializedBuffer`. */
export function recycle({ buffer }: ArrayBufferView): void {
  spare = (buffer as ArrayBuffer).transfer();
}

/** Gives a buffer with any contents. A recycled one is not zeroed, which takes half as long as reading a file into it. */
export function uninitializedBuffer(bytes: number): ArrayBuffer {
  const recycled = spare;
  spare = undefined;
  return recycled?.byteLength === bytes ? recycled : new ArrayBuffer(bytes);
}
