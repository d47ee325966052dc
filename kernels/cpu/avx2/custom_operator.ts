/**
 * Makes a kernel in machine code an operator of ONNX Runtime. All of the operator's functions are machine code too,
 * because the runtime calls them on threads that have no JavaScript.
 */
import { Buffer } from "node:buffer";
import { libc } from "../../../base/libc.ts";
import { Assembler, at, R8, RAX, RCX, RDI, RDX, RSI, RSP } from "./assembler.ts";

/** An operator with one result, a matrix, whose work consists of independent tasks. */
export interface CustomOperator {
  readonly name: string;
  /** The ONNX element types of the inputs that follow the `planOf` the tasks. */
  readonly inputTypes: readonly number[];
  readonly outputType: number;
  /** Assembles a function whose arguments point to the addresses of the inputs and the output, and to one task. */
  assembleTask(asm: Assembler): void;
}

/** The addresses of the functions of ONNX Runtime that an operator calls. */
export type KernelApi = Record<
  "GetTensorMutableData" | "KernelContext_GetInput" | "KernelContext_GetOutput" | "KernelContext_ParallelFor",
  bigint
>;

/** The offsets of what a plan holds after the result's shape. */
const TASK_COUNT = 16;
const TASK_BYTES = 24;
const TASKS = 32;

/** The ONNX element type of a plan, which is i64. */
const PLAN_TYPE = 7;
/** The first version of the struct `OrtCustomOp` in which an operator can fail. */
const STRUCT_VERSION = 16n;

const PROT = { read: 1, write: 2, execute: 4 };
const MAP_PRIVATE_ANONYMOUS = 0x22;
const MAPPED_BYTES = 2 ** 16;

/** An operator's first input. It lists the shape of the result, and equally many integers for each task. */
export function planOf([rows, columns]: readonly number[], tasks: readonly number[][]): number[] {
  return [rows, columns, tasks.length, 8 * tasks[0].length, ...tasks.flat()];
}

/**
 * Writes an operator into executable memory, where it stays for good. Gives the address of its `OrtCustomOp`, or
 * undefined if the system refuses such memory.
 */
export function installOperator(operator: CustomOperator, api: KernelApi): bigint | undefined {
  const system = libc();
  const start = system?.mmap(0n, BigInt(MAPPED_BYTES), PROT.read | PROT.write, MAP_PRIVATE_ANONYMOUS, -1, 0n);
  if (!system || start === undefined || start === -1n) return undefined;
  const asm = new Assembler();
  const struct = assembleOperator(asm, start, operator, api);
  const memory = Deno.UnsafePointerView.getArrayBuffer(Deno.UnsafePointer.create(start)!, MAPPED_BYTES);
  new Uint8Array(memory).set(asm.bytes);
  return system.mprotect(start, BigInt(MAPPED_BYTES), PROT.read | PROT.execute) === 0 ? struct : undefined;
}

/** Assembles an operator for the address `start`, and gives the address of its struct. */
function assembleOperator(asm: Assembler, start: bigint, operator: CustomOperator, api: KernelApi): bigint {
  /** Gives the address of what `write` adds. */
  const place = (write: () => void): bigint => {
    while (asm.bytes.length % 64 > 0) asm.bytes.push(0);
    const address = start + BigInt(asm.bytes.length);
    write();
    return address;
  };
  const data = ({ buffer }: BigInt64Array): bigint => place(() => asm.bytes.push(...new Uint8Array(buffer)));
  const returning = (value: number | bigint): bigint =>
    place(() => asm.function(0, () => asm.address(RAX, BigInt(value))));

  const inputTypes = [PLAN_TYPE, ...operator.inputTypes];
  const typeTable = data(BigInt64Array.from(inputTypes, BigInt));
  const getInputType = place(() =>
    asm.function(0, () => {
      asm.constant("mov", RCX, 8);
      asm.scalar("imul", RCX, RSI);
      asm.address(RAX, typeTable);
      asm.scalar("mov", RAX, at(RAX, 0, RCX));
    })
  );
  const task = place(() => operator.assembleTask(asm));
  const numberedTask = place(() => assembleNumberedTask(asm, task));
  // Zero is also success, no object, a required argument, and ordinary memory.
  const zero = returning(0);
  const struct = {
    version: STRUCT_VERSION,
    CreateKernel: 0n,
    GetName: returning(place(() => asm.bytes.push(...Buffer.from(`${operator.name}\0`)))),
    GetExecutionProviderType: zero,
    GetInputType: getInputType,
    GetInputTypeCount: returning(inputTypes.length),
    GetOutputType: returning(operator.outputType),
    GetOutputTypeCount: returning(1),
    KernelCompute: 0n,
    KernelDestroy: zero,
    GetInputCharacteristic: zero,
    GetOutputCharacteristic: zero,
    GetInputMemoryType: zero,
    GetVariadicInputMinArity: zero,
    GetVariadicInputHomogeneity: zero,
    GetVariadicOutputMinArity: zero,
    GetVariadicOutputHomogeneity: zero,
    CreateKernelV2: zero,
    KernelComputeV2: place(() => assembleCompute(asm, api, inputTypes.length, numberedTask)),
  };
  return data(BigInt64Array.from(Object.values(struct)));
}

/** Assembles the function that the thread pool calls, with the list of all arrays' addresses and the number of a task. */
function assembleNumberedTask(asm: Assembler, task: bigint): void {
  asm.function(0, () => {
    asm.scalar("mov", RAX, at(RDI));
    asm.scalar("imul", RSI, at(RAX, TASK_BYTES));
    asm.scalar("lea", RSI, at(RAX, TASKS, RSI));
    asm.constant("add", RDI, 8);
    asm.call(task);
  });
}

/** Assembles `KernelComputeV2`. It lists the addresses of the inputs and of a new output, and runs all tasks. */
function assembleCompute(asm: Assembler, api: KernelApi, inputs: number, numberedTask: bigint): void {
  const [context, value] = [at(RSP, 8 * (inputs + 1)), at(RSP, 8 * (inputs + 2))];
  const plan = at(RSP);
  const listValueAt = (index: number): void => {
    asm.scalar("mov", RDI, value);
    asm.scalar("lea", RSI, at(RSP, 8 * index));
    asm.call(api.GetTensorMutableData);
  };
  asm.function(8 * (inputs + 3), () => {
    asm.store(context, RSI);
    for (let input = 0; input < inputs; input++) {
      asm.scalar("mov", RDI, context);
      asm.constant("mov", RSI, input);
      asm.scalar("lea", RDX, value);
      asm.call(api.KernelContext_GetInput);
      listValueAt(input);
    }
    asm.scalar("mov", RDI, context);
    asm.constant("mov", RSI, 0);
    asm.scalar("mov", RDX, plan);
    asm.constant("mov", RCX, 2);
    asm.scalar("lea", R8, value);
    asm.call(api.KernelContext_GetOutput);
    // If the output cannot be allocated, that status is returned.
    asm.ifZero(RAX, () => {
      listValueAt(inputs);
      asm.scalar("mov", RDI, context);
      asm.address(RSI, numberedTask);
      asm.scalar("mov", RDX, plan);
      asm.scalar("mov", RDX, at(RDX, TASK_COUNT));
      asm.constant("mov", RCX, 0);
      asm.scalar("mov", R8, RSP);
      asm.call(api.KernelContext_ParallelFor);
    });
  });
}
