/**
 * An exact product of unsigned bytes `a` `[m, k]` and signed bytes `b` `[k, n]`, in AVX2. It gives
 *
 *     out[i, j] = Σ (a[i, l] − zeros[i]) · b[l, j] · columnScales[j] · rowScales[i].
 *
 * AVX2 multiplies bytes into sums of 16 bits. ONNX Runtime widens each of those to 32 bits at once, which takes a second
 * multiplication. This kernel first adds up eight or four of them in 16 bits. It does so only where the codes of `b` prove that
 * no `a` can make that sum overflow, which is nearly everywhere, because most codes are far below the largest.
 *
 * The inner axis is cut into "runs" of 32, and the columns into "panels" of 16. A "tile" is six rows of a panel.
 */
import { range, spans } from "../../../base/array.ts";
import {
  type Assembler,
  at,
  type Memory,
  type Place,
  R10,
  R11,
  R8,
  R9,
  RAX,
  RCX,
  RDI,
  RDX,
  RSI,
  RSP,
} from "./assembler.ts";

/** The length of a run, which must divide k. */
export const RUN = 32;
/** The number of columns in a panel, which must divide n. */
export const PANEL = 16;
/** The number of rows in a tile. */
export const TILE_ROWS = 6;
/** The most panels in a task. */
export const MAX_PANELS = 16;
/** So many runs are packed at a time. With `MAX_PANELS`, they fill about half of a level 2 cache of 512 KiB. */
const MAX_RUNS = 32;

/** The kernel's arrays, in the order of their addresses. `zeros` is i32, and the scales and `out` are f32. */
export const ARRAYS = ["a", "zeros", "rowScales", "b", "columnScales", "out"] as const;

/**
 * The numbers that describe a task, which is a rectangle of the result. The first are its offsets in bytes into each of
 * the `ARRAYS`. `limit` is what `overflowLimit` gives.
 */
export const TASK_FIELDS = [...ARRAYS, "rows", "panels", "runsLeft", "k", "n", "limit"] as const;

/** The kernel's other variables. `runsDone` were multiplied before the `runs` at hand, and `runsLeft` follow them. */
const COUNTERS = ["runsDone", "runs", "runsToPack", "row", "rowsLeft", "tileRows", "panelsLeft", "column"] as const;

const VECTOR_BYTES = 32;
/** One multiplication takes four neighbours along the inner axis, so a run has this many steps. */
const STEPS = RUN / 4;
/** The offsets of the two vectors that hold a panel's 16 columns, with four bytes for each. */
const HALVES = [0, VECTOR_BYTES];
const STEP_BYTES = 2 * VECTOR_BYTES;
/** If the sums over a whole run might overflow, those over parts of this many steps usually cannot. */
const FEWER_STEPS = STEPS / 2;
/** A packed run of a panel has its steps, and then two flags. They are zero if its sums, or its parts', fit in 16 bits. */
const RUN_FLAG = STEPS * STEP_BYTES;
const PARTS_FLAG = RUN_FLAG + 8;
const RUN_BYTES = RUN_FLAG + VECTOR_BYTES;
const PANEL_BYTES = MAX_RUNS * RUN_BYTES + STEP_BYTES;
/** Packing fetches the rows of `b` this far ahead. */
const PREFETCHED_ROWS = 16;

/** The offsets of the kernel's local arrays, which follow its variables on the stack. Its frame takes about 280 KiB. */
const WORD_ONES = 256;
const TILE_SUMS = WORD_ONES + STEP_BYTES;
const COLUMN_SUMS = TILE_SUMS + TILE_ROWS * STEP_BYTES;
const PACKED_ROWS = COLUMN_SUMS + MAX_PANELS * STEP_BYTES;
const PACKED_PANELS = PACKED_ROWS + MAX_RUNS * TILE_ROWS * RUN;
const FRAME_BYTES = PACKED_PANELS + MAX_PANELS * PANEL_BYTES;

const VARIABLES = [...TASK_FIELDS, ...COUNTERS];
const local = Object.fromEntries(VARIABLES.map((name, i) => [name, at(RSP, 8 * i)])) as Record<
  typeof VARIABLES[number],
  Memory
>;

/**
 * Codes of `b` whose positive ones sum to at most some bound, and whose negative ones do too, cannot overflow 16 bits
 * with any codes of `a` up to `topCode`. Twice the larger of those sums is Σ |b| + |Σ b|. This gives the limit on that,
 * in both halves of a number of 32 bits.
 */
export function overflowLimit(topCode: number): number {
  const limit = Math.min(2 * Math.floor(0x7fff / topCode), 0x7fff);
  return limit << 16 | limit;
}

/** Assembles the function that does one task. RDI points to the addresses of the `ARRAYS`, and RSI to the task. */
export function assembleProduct(asm: Assembler): void {
  asm.function(FRAME_BYTES, () => {
    readTask(asm);
    asm.countDown(local.runsLeft, () => {
      takeUpTo(asm, MAX_RUNS, local.runsLeft, local.runs);
      asm.scalar("mov", RAX, local.runsLeft);
      asm.scalar("sub", RAX, local.runs);
      asm.store(local.runsLeft, RAX);
      packPanels(asm);
      inspectPanels(asm);
      multiplyRows(asm);
      asm.constant("add", local.a, MAX_RUNS * RUN);
      asm.constant("add", local.runsDone, MAX_RUNS);
    }, 0);
  });
}

function readTask(asm: Assembler): void {
  for (const [i, name] of TASK_FIELDS.entries()) {
    asm.scalar("mov", RAX, at(RSI, 8 * i));
    if (i < ARRAYS.length) asm.scalar("add", RAX, at(RDI, 8 * i));
    asm.store(local[name], RAX);
  }
  asm.constant("mov", local.runsDone, 0);
  const [zero, minusOne, one] = range(3);
  asm.ymm("vpxor", zero, zero, zero);
  for (const i of range(2 * MAX_PANELS)) asm.ymm("vmovdquToMemory", zero, at(RSP, COLUMN_SUMS + i * VECTOR_BYTES));
  asm.ymm("vpcmpeqb", minusOne, zero, zero);
  asm.ymm("vpabsw", one, minusOne);
  asm.ymm("vmovdquToMemory", one, at(RSP, WORD_ONES));
}

/** Packs the next runs of `b`, so that each column's four codes of a step lie together. */
function packPanels(asm: Assembler): void {
  const [oneRow, twoRows, source, ahead, target, stepTarget, stepsLeft] = [RDX, R11, RAX, RSI, RDI, R8, R10];
  asm.scalar("mov", oneRow, local.n);
  asm.scalar("lea", twoRows, at(oneRow, 0, oneRow));
  asm.scalar("lea", stepTarget, at(RSP, PACKED_PANELS));
  const packStep = (): void => {
    for (const [pair, offset] of [undefined, twoRows].entries()) {
      asm.scalar("lea", R9, at(source, 0, offset));
      asm.xmm("vmovdqu", 2 * pair, at(R9));
      asm.xmm("vmovdqu", 2 * pair + 1, at(R9, 0, oneRow));
      asm.scalar("add", R9, ahead);
      asm.prefetch(at(R9));
      asm.prefetch(at(R9, 0, oneRow));
    }
    for (const [half, interleaveBytes] of (["vpunpcklbw", "vpunpckhbw"] as const).entries()) {
      asm.xmm(interleaveBytes, 4, 0, 1);
      asm.xmm(interleaveBytes, 5, 2, 3);
      for (const [quarter, interleavePairs] of (["vpunpcklwd", "vpunpckhwd"] as const).entries()) {
        asm.xmm(interleavePairs, 6, 4, 5);
        asm.xmm("vmovdquToMemory", 6, at(target, HALVES[half] + 16 * quarter));
      }
    }
  };
  asm.constant("mov", ahead, PREFETCHED_ROWS);
  asm.scalar("imul", ahead, oneRow);
  asm.scalar("mov", RAX, local.runs);
  asm.store(local.runsToPack, RAX);
  asm.countDown(local.runsToPack, () => {
    asm.constant("mov", stepsLeft, STEPS);
    asm.countDown(stepsLeft, () => {
      asm.scalar("mov", source, local.b);
      asm.scalar("lea", R9, at(source, 0, twoRows));
      asm.scalar("add", R9, twoRows);
      asm.store(local.b, R9);
      asm.scalar("mov", target, stepTarget);
      asm.scalar("mov", RCX, local.panels);
      asm.countDown(RCX, () => {
        packStep();
        asm.constant("add", source, PANEL);
        asm.constant("add", target, PANEL_BYTES);
      });
      asm.constant("add", stepTarget, STEP_BYTES);
    });
    asm.constant("add", stepTarget, RUN_BYTES - RUN_FLAG);
  });
}

/** Flags each packed run whose sums might overflow, and adds its codes to the sums of their columns. */
function inspectPanels(asm: Assembler): void {
  const [byteOnes, limit, codes, term] = range(4);
  const whole = { sum: 4, magnitudes: 5, exceeds: 6 };
  const part = { sum: 7, magnitudes: 8, exceeds: 9 };
  const [panel, run, columnSums, panelsLeft, runsLeft] = [R8, RDI, RSI, R9, RCX];
  const clear = (...registers: number[]): void => registers.forEach((x) => asm.ymm("vpxor", x, x, x));
  const compareWithLimit = ({ sum, magnitudes, exceeds }: typeof whole): void => {
    asm.ymm("vpabsw", term, sum);
    asm.ymm("vpaddw", term, term, magnitudes);
    asm.ymm("vpcmpgtw", term, term, limit);
    asm.ymm("vpor", exceeds, exceeds, term);
  };
  const inspectHalf = (half: number): void => {
    clear(whole.sum, whole.magnitudes);
    for (const steps of spans(STEPS, FEWER_STEPS)) {
      clear(part.sum, part.magnitudes);
      for (const step of range(STEPS).slice(...steps)) {
        asm.ymm("vmovdqu", codes, at(run, step * STEP_BYTES + half));
        asm.ymm("vpmaddubsw", term, byteOnes, codes);
        asm.ymm("vpaddw", part.sum, part.sum, term);
        asm.ymm("vpabsb", term, codes);
        asm.ymm("vpmaddubsw", term, term, byteOnes);
        asm.ymm("vpaddw", part.magnitudes, part.magnitudes, term);
      }
      compareWithLimit(part);
      asm.ymm("vpaddw", whole.sum, whole.sum, part.sum);
      asm.ymm("vpaddw", whole.magnitudes, whole.magnitudes, part.magnitudes);
    }
    compareWithLimit(whole);
    asm.ymm("vpmaddwd", term, whole.sum, at(RSP, WORD_ONES));
    addToMemory(asm, at(columnSums, half), term);
  };
  asm.ymm("vpcmpeqb", byteOnes, byteOnes, byteOnes);
  asm.ymm("vpabsb", byteOnes, byteOnes);
  asm.ymm("vpbroadcastd", limit, local.limit);
  asm.scalar("lea", panel, at(RSP, PACKED_PANELS));
  asm.scalar("lea", columnSums, at(RSP, COLUMN_SUMS));
  asm.scalar("mov", panelsLeft, local.panels);
  asm.countDown(panelsLeft, () => {
    asm.scalar("mov", run, panel);
    asm.scalar("mov", runsLeft, local.runs);
    asm.countDown(runsLeft, () => {
      clear(whole.exceeds, part.exceeds);
      HALVES.forEach(inspectHalf);
      for (const [flag, { exceeds }] of [[RUN_FLAG, whole], [PARTS_FLAG, part]] as const) {
        asm.ymm("vpmovmskb", RAX, exceeds);
        asm.store(at(run, flag), RAX);
      }
      asm.constant("add", run, RUN_BYTES);
    });
    asm.constant("add", panel, PANEL_BYTES);
    asm.constant("add", columnSums, STEP_BYTES);
  });
}

/** Multiplies all of the task's rows by the packed panels. */
function multiplyRows(asm: Assembler): void {
  const [panel, tileOut, outStride] = [R8, R9, R10];
  asm.constant("mov", outStride, 4);
  asm.scalar("imul", outStride, local.n);
  asm.constant("mov", local.row, 0);
  asm.scalar("mov", RAX, local.rows);
  asm.store(local.rowsLeft, RAX);
  asm.countDown(local.rowsLeft, () => {
    takeUpTo(asm, TILE_ROWS, local.rowsLeft, local.tileRows);
    packRows(asm);
    asm.scalar("lea", panel, at(RSP, PACKED_PANELS));
    asm.scalar("mov", tileOut, local.row);
    asm.scalar("imul", tileOut, outStride);
    asm.scalar("add", tileOut, local.out);
    asm.constant("mov", local.column, 0);
    asm.scalar("mov", RAX, local.panels);
    asm.store(local.panelsLeft, RAX);
    asm.countDown(local.panelsLeft, () => {
      asm.scalar("lea", RAX, at(tileOut, STEP_BYTES - 1));
      prefetchRows(asm, outStride);
      // Meanwhile the next rows of `a` are fetched, a cache line of each for every panel.
      asm.scalar("mov", RAX, local.row);
      asm.constant("add", RAX, TILE_ROWS);
      asm.scalar("imul", RAX, local.k);
      asm.scalar("add", RAX, local.a);
      asm.scalar("add", RAX, local.column);
      prefetchRows(asm, local.k);
      multiplyTile(asm, panel);
      storeTile(asm, tileOut, outStride);
      asm.constant("add", panel, PANEL_BYTES);
      for (const offset of [tileOut, local.column]) asm.constant("add", offset, STEP_BYTES);
    });
    asm.constant("add", local.row, TILE_ROWS);
  }, TILE_ROWS);
}

/** Prefetches a cache line in each of a tile's rows, from the address in RAX on. */
function prefetchRows(asm: Assembler, stride: Place): void {
  for (const _ of range(TILE_ROWS)) {
    asm.prefetch(at(RAX));
    asm.scalar("add", RAX, stride);
  }
}

/** Copies the runs at hand of a tile's rows together. A last tile with fewer rows leaves stale ones, which are not stored. */
function packRows(asm: Assembler): void {
  const [rowSource, rowTarget, source, target, rowsLeft, runsLeft] = [R8, R9, RSI, RDI, RDX, RCX];
  asm.scalar("mov", rowSource, local.row);
  asm.scalar("imul", rowSource, local.k);
  asm.scalar("add", rowSource, local.a);
  asm.scalar("lea", rowTarget, at(RSP, PACKED_ROWS));
  asm.scalar("mov", rowsLeft, local.tileRows);
  asm.countDown(rowsLeft, () => {
    asm.scalar("mov", source, rowSource);
    asm.scalar("mov", target, rowTarget);
    asm.scalar("mov", runsLeft, local.runs);
    asm.countDown(runsLeft, () => {
      asm.ymm("vmovdqu", 0, at(source));
      asm.ymm("vmovdquToMemory", 0, at(target));
      asm.constant("add", source, RUN);
      asm.constant("add", target, TILE_ROWS * RUN);
    });
    asm.scalar("add", rowSource, local.k);
    asm.constant("add", rowTarget, RUN);
  });
}

/** Sets `TILE_SUMS` to the product of the packed rows and one packed `panel`. */
function multiplyTile(asm: Assembler, panel: number): void {
  const [rows, run, runsLeft] = [RSI, RDI, RCX];
  // The first twelve vector registers hold the tile's sums over one run.
  const sums = range(2 * TILE_ROWS);
  const [left, right, four, product] = range(4).map((i) => sums.length + i);
  /** The registers add up `stepsInRegisters` steps, in sums of so many `bits`. */
  const multiplyRun = (stepsInRegisters: number, bits: 16 | 32): void => {
    const widen = (register: number): void => asm.ymm("vpmaddwd", register, register, at(RSP, WORD_ONES));
    for (const step of range(STEPS)) {
      asm.ymm("vmovdqu", left, at(run, step * STEP_BYTES));
      asm.ymm("vmovdqu", right, at(run, step * STEP_BYTES + VECTOR_BYTES));
      for (const row of range(TILE_ROWS)) {
        asm.ymm("vpbroadcastd", four, at(rows, row * RUN + 4 * step));
        for (const [half, columns] of [left, right].entries()) {
          const sum = sums[2 * row + half];
          const term = step % stepsInRegisters === 0 ? sum : product;
          asm.ymm("vpmaddubsw", term, four, columns);
          if (bits === 32) widen(term);
          if (term !== sum) asm.ymm(bits === 32 ? "vpaddd" : "vpaddw", sum, sum, term);
          if ((step + 1) % stepsInRegisters > 0) continue;
          if (bits === 16) widen(sum);
          addToMemory(asm, at(RSP, TILE_SUMS + sum * VECTOR_BYTES), sum);
        }
      }
    }
  };
  asm.ymm("vpxor", product, product, product);
  for (const sum of sums) asm.ymm("vmovdquToMemory", product, at(RSP, TILE_SUMS + sum * VECTOR_BYTES));
  asm.scalar("lea", rows, at(RSP, PACKED_ROWS));
  asm.scalar("mov", run, panel);
  asm.scalar("mov", runsLeft, local.runs);
  asm.countDown(runsLeft, () => {
    asm.ifZero(
      at(run, RUN_FLAG),
      () => multiplyRun(STEPS, 16),
      () => asm.ifZero(at(run, PARTS_FLAG), () => multiplyRun(FEWER_STEPS, 16), () => multiplyRun(STEPS, 32)),
    );
    asm.constant("add", rows, TILE_ROWS * RUN);
    asm.constant("add", run, RUN_BYTES);
  });
}

/** Adds `TILE_SUMS` to the result, which holds integers until the last runs have been added, and is scaled then. */
function storeTile(asm: Assembler, tileOut: number, outStride: number): void {
  const [sums, out, rowOffset, column, rowsLeft] = [RSI, RDI, RDX, R11, RCX];
  const [zero, rowScale, correction] = [2, 3, 4];
  const forBothHalves = (body: (sum: number, half: number) => void): void =>
    HALVES.forEach((half, sum) => body(sum, half));
  const scale = (): void => {
    asm.scalar("mov", RAX, local.zeros);
    asm.ymm("vpbroadcastd", zero, at(RAX, 0, rowOffset));
    asm.scalar("mov", RAX, local.rowScales);
    asm.ymm("vpbroadcastd", rowScale, at(RAX, 0, rowOffset));
    asm.scalar("mov", RAX, local.columnScales);
    forBothHalves((sum, half) => {
      asm.ymm("vpmulld", correction, zero, at(RSP, COLUMN_SUMS + half, column));
      asm.ymm("vpsubd", sum, sum, correction);
      asm.ymm("vcvtdq2ps", sum, sum);
      asm.ymm("vmulps", sum, sum, at(RAX, half, column));
      asm.ymm("vmulps", sum, sum, rowScale);
    });
  };
  asm.scalar("lea", sums, at(RSP, TILE_SUMS));
  asm.scalar("mov", out, tileOut);
  asm.constant("mov", rowOffset, 4);
  asm.scalar("imul", rowOffset, local.row);
  asm.scalar("mov", column, local.column);
  asm.scalar("mov", rowsLeft, local.tileRows);
  asm.countDown(rowsLeft, () => {
    forBothHalves((sum, half) => asm.ymm("vmovdqu", sum, at(sums, half)));
    asm.unlessZero(local.runsDone, () => forBothHalves((sum, half) => asm.ymm("vpaddd", sum, sum, at(out, half))));
    asm.ifZero(local.runsLeft, scale);
    forBothHalves((sum, half) => asm.ymm("vmovdquToMemory", sum, at(out, half)));
    asm.constant("add", sums, STEP_BYTES);
    asm.scalar("add", out, outStride);
    asm.constant("add", rowOffset, 4);
  });
}

/** Sets `taken` to the smaller of `available` and `most`. */
function takeUpTo(asm: Assembler, most: number, available: Memory, taken: Memory): void {
  asm.constant("mov", RAX, most);
  asm.scalar("cmp", RAX, available);
  asm.scalar("cmovg", RAX, available);
  asm.store(taken, RAX);
}

/** Adds a vector of i32 to memory. */
function addToMemory(asm: Assembler, target: Memory, register: number): void {
  asm.ymm("vpaddd", register, register, target);
  asm.ymm("vmovdquToMemory", register, target);
}
