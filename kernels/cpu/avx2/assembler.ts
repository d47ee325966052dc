/** An assembler for the few x86-64 instructions that the AVX2 kernel needs. Operands are in Intel's order. */

/** The general registers, by their numbers. A vector register is given by its number too. */
export const [RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11] = Array(12).keys();

/** The memory at base + index + offset, where `base` and `index` are general registers. */
export interface Memory {
  readonly base: number;
  readonly offset: number;
  readonly index?: number;
}

/** A register's number, or memory. */
export type Place = number | Memory;

/** Names the memory at base + index + offset. */
export function at(base: number, offset = 0, index?: number): Memory {
  return { base, offset, index };
}

/** The opcodes of instructions on a 64-bit register and a `Place`. */
const SCALAR = {
  mov: [0x8b],
  lea: [0x8d],
  add: [0x03],
  sub: [0x2b],
  cmp: [0x3b],
  imul: [0x0f, 0xaf],
  cmovg: [0x0f, 0x4f],
};

/** The opcodes of instructions on a 64-bit `Place` and a constant, each with its extension. */
const WITH_CONSTANT = { mov: [0xc7, 0], add: [0x81, 0], and: [0x81, 4], sub: [0x81, 5], cmp: [0x81, 7] };

/** Each vector instruction's prefix and opcode map, as VEX encodes them, and its opcode. */
const VECTOR = {
  vmovdqu: [2, 1, 0x6f],
  vmovdquToMemory: [2, 1, 0x7f],
  vpbroadcastd: [1, 2, 0x58],
  vpmovmskb: [1, 1, 0xd7],
  vcvtdq2ps: [0, 1, 0x5b],
  vmulps: [0, 1, 0x59],
  vpabsb: [1, 2, 0x1c],
  vpabsw: [1, 2, 0x1d],
  vpaddw: [1, 1, 0xfd],
  vpaddd: [1, 1, 0xfe],
  vpsubd: [1, 1, 0xfa],
  vpmulld: [1, 2, 0x40],
  vpmaddubsw: [1, 2, 0x04],
  vpmaddwd: [1, 1, 0xf5],
  vpcmpeqb: [1, 1, 0x74],
  vpcmpgtw: [1, 1, 0x65],
  vpor: [1, 1, 0xeb],
  vpxor: [1, 1, 0xef],
  vpunpcklbw: [1, 1, 0x60],
  vpunpckhbw: [1, 1, 0x68],
  vpunpcklwd: [1, 1, 0x61],
  vpunpckhwd: [1, 1, 0x69],
};

/** The operands of a vector instruction. A store names its register first, as a load does. */
type VectorOperands = [register: number, source: Place] | [result: number, first: number, second: Place];

/** The second opcode byte of a jump, by its condition on the last result. */
const JUMPS = { zero: 0x84, nonzero: 0x85, positive: 0x8f };

/** Collects machine code. Loops and branches are written as nested functions, so there are no labels. */
export class Assembler {
  readonly bytes: number[] = [];

  /** An instruction on a general register and a register or memory. */
  scalar(name: keyof typeof SCALAR, register: number, source: Place): void {
    this.#legacy(SCALAR[name], register, source);
  }

  /** An instruction on a general register or memory, and a signed constant of 32 bits. */
  constant(name: keyof typeof WITH_CONSTANT, target: Place, value: number): void {
    const [opcode, extension] = WITH_CONSTANT[name];
    this.#legacy([opcode], extension, target);
    this.bytes.push(...littleEndian(value, 4));
  }

  /** Sets a register to an address, or to any other constant of 64 bits. */
  address(register: number, value: bigint): void {
    this.bytes.push(0x48 | register >> 3, 0xb8 | register & 7, ...littleEndian(value, 8));
  }

  store(target: Memory, register: number): void {
    this.#legacy([0x89], register, target);
  }

  prefetch(place: Memory): void {
    this.#legacy([0x0f, 0x18], 1, place);
  }

  /** Calls the function at an address. */
  call(address: bigint): void {
    this.address(RAX, address);
    this.#legacy([0xff], 2, RAX);
  }

  /** A vector instruction on 32 bytes. */
  ymm(name: keyof typeof VECTOR, ...operands: VectorOperands): void {
    this.#vex(name, 1, operands);
  }

  /** A vector instruction on 16 bytes. */
  xmm(name: keyof typeof VECTOR, ...operands: VectorOperands): void {
    this.#vex(name, 0, operands);
  }

  /**
   * A function with `frameBytes` of local memory at RSP, which is aligned to a cache line. It may change every register
   * that is named here but RBX and RBP, and it returns RAX.
   */
  function(frameBytes: number, body: () => void): void {
    const [pushRbp, vzeroupper, leave, ret] = [[0x55], [0xc5, 0xf8, 0x77], [0xc9], [0xc3]];
    this.bytes.push(...pushRbp);
    this.scalar("mov", RBP, RSP);
    this.constant("sub", RSP, frameBytes);
    this.constant("and", RSP, -64);
    body();
    this.bytes.push(...vzeroupper, ...leave, ...ret);
  }

  /** Runs `body` and subtracts `step` from `counter`, as long as that leaves it positive. */
  countDown(counter: Place, body: () => void, step = 1): void {
    const start = this.bytes.length;
    body();
    this.constant("sub", counter, step);
    this.bytes.push(0x0f, JUMPS.positive, ...littleEndian(start - this.bytes.length - 6, 4));
  }

  /** Runs `body` if `value` is zero, and any `otherwise` if it is not. */
  ifZero(value: Place, body: () => void, otherwise?: () => void): void {
    this.constant("cmp", value, 0);
    const endOfBody = this.#jumpForward([0x0f, JUMPS.nonzero]);
    body();
    const end = otherwise && this.#jumpForward([0xe9]);
    endOfBody();
    otherwise?.();
    end?.();
  }

  /** Runs `body` unless `value` is zero. */
  unlessZero(value: Place, body: () => void): void {
    this.constant("cmp", value, 0);
    const end = this.#jumpForward([0x0f, JUMPS.zero]);
    body();
    end();
  }

  /** Adds a jump, and gives a function that makes it land on the next instruction. */
  #jumpForward(opcode: readonly number[]): () => void {
    const after = this.bytes.push(...opcode, 0, 0, 0, 0);
    return () => this.bytes.splice(after - 4, 4, ...littleEndian(this.bytes.length - after, 4));
  }

  #legacy(opcode: readonly number[], register: number, place: Place): void {
    this.bytes.push(0x48 | highBits(register, place), ...opcode, ...operandBytes(register, place));
  }

  #vex(name: keyof typeof VECTOR, isWide: number, operands: VectorOperands): void {
    const [prefix, map, opcode] = VECTOR[name];
    const [register, first, place] = operands.length === 3 ? operands : [operands[0], 0, operands[1]];
    // VEX holds the registers' bits inverted.
    const header = [0xc4, (highBits(register, place) ^ 7) << 5 | map, (first ^ 15) << 3 | isWide << 2 | prefix];
    this.bytes.push(...header, opcode, ...operandBytes(register, place));
  }
}

/** The fourth bits of the register, the index and the base, which go into a prefix. */
function highBits(register: number, place: Place): number {
  const { base, index = 0 } = typeof place === "number" ? at(place) : place;
  return register >> 3 << 2 | index >> 3 << 1 | base >> 3;
}

/** The ModR/M byte and, for memory, the SIB byte and the displacement. */
function operandBytes(register: number, place: Place): number[] {
  const modRm = (mode: number, other: number): number => mode << 6 | (register & 7) << 3 | other & 7;
  if (typeof place === "number") return [modRm(3, place)];
  // RSP's number announces a SIB byte, and within that byte it stands for no index.
  const { base, offset, index = RSP } = place;
  const isShort = offset >= -128 && offset < 128;
  return [modRm(isShort ? 1 : 2, RSP), (index & 7) << 3 | base & 7, ...littleEndian(offset, isShort ? 1 : 4)];
}

function littleEndian(value: number | bigint, bytes: number): Uint8Array {
  return new Uint8Array(BigInt64Array.of(BigInt(value)).buffer, 0, bytes);
}
