import type { Storage } from "./memory.ts";
import type { Access, Space } from "./tiling.ts";

/**
 * Makes a shader read an array in 4 × 4 blocks of f32 or of i8, or see it as `u32` words. Without a layout it sees
 * single f32 elements.
 */
export type Layout = "blocks" | "i8 blocks" | "words";

/** An array as one kernel sees it. */
export interface View extends Access {
  readonly storage: Storage;
  readonly layout?: Layout;
}

/**
 * A shader and the arrays that it runs on, which may have any size. The launcher runs it once for each tile, and
 * `declare` in wgsl.ts lists what its code can use. A shader sees only the last four axes, so any axis before those
 * needs `maxLength: 1`.
 */
export interface Kernel extends Space {
  /** WGSL with an entry point `main`. Each distinct text is compiled separately, so shapes belong in `integers`. */
  readonly code: string;
  /** Any `enable` directives that the code needs. They must come before all declarations. */
  readonly directives?: string;
  readonly reads: Readonly<Record<string, View>>;
  /** The kernel may also read these. None of them may share its storage with another view. */
  readonly writes: Readonly<Record<string, View>>;
  /** Whether the kernel always does all the work that `cost` says, so that its time measures the device's speed. */
  readonly costIsExact?: boolean;
  /** Scalar parameters, which the code reads as `p.NAME`. */
  readonly integers?: Readonly<Record<string, number>>;
  readonly floats?: Readonly<Record<string, number>>;
}
