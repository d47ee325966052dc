/**
 * ONNX Runtime's C interface, called on the library that the onnxruntime-node package ships. That package's own binding
 * copies every output, and gives each session its own threads and arena; here all sessions share one of each, and
 * results are written to the caller's memory. Weights are not prepacked, because that would gain 7% at most.
 */
import { Buffer } from "node:buffer";
import { RunError } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import { type CustomOperator, installOperator, type KernelApi } from "./avx2/custom_operator.ts";
import type { NativeCalls } from "./native_calls.ts";
import { openLibrary } from "./onnx_library.ts";
import { poolThreads } from "./threads.ts";

const POINTER = "pointer";
const BUFFER = "buffer";
const SIZE = "usize";
const INT = "i32";

/** Each function's index in the `OrtApi` table, then its parameter types. New versions only append to that table. */
const FUNCTIONS = {
  GetErrorMessage: [2, POINTER],
  DisableTelemetryEvents: [6, POINTER],
  CreateSession: [7, POINTER, BUFFER, POINTER, BUFFER],
  CreateSessionFromArray: [8, POINTER, BUFFER, SIZE, POINTER, BUFFER],
  Run: [9, SIZE, SIZE, SIZE, SIZE, SIZE, SIZE, SIZE, SIZE],
  CreateSessionOptions: [10, BUFFER],
  DisableMemPattern: [17, POINTER],
  SetSessionGraphOptimizationLevel: [23, POINTER, INT],
  SetIntraOpNumThreads: [24, POINTER, INT],
  CreateCustomOpDomain: [26, BUFFER, BUFFER],
  CustomOpDomain_Add: [27, POINTER, SIZE],
  AddCustomOpDomain: [28, POINTER, POINTER],
  CreateRunOptions: [39, BUFFER],
  CreateTensorWithDataAsOrtValue: [49, POINTER, BUFFER, SIZE, BUFFER, SIZE, INT, BUFFER],
  CreateCpuMemoryInfo: [69, INT, INT, BUFFER],
  ReleaseEnv: [92, POINTER],
  ReleaseStatus: [93, POINTER],
  ReleaseSession: [95, POINTER],
  ReleaseValue: [96, POINTER],
  CreateEnvWithGlobalThreadPools: [119, INT, BUFFER, POINTER, BUFFER],
  DisablePerSessionThreads: [120, POINTER],
  CreateThreadingOptions: [121, BUFFER],
  ReleaseThreadingOptions: [122, POINTER],
  AddSessionConfigEntry: [130, POINTER, BUFFER, BUFFER],
  CreateAndRegisterAllocator: [144, POINTER, POINTER, POINTER],
  SetGlobalIntraOpNumThreads: [147, POINTER, INT],
  SetGlobalInterOpNumThreads: [148, POINTER, INT],
  SetGlobalSpinControl: [149, POINTER, INT],
  AddRunConfigEntry: [165, POINTER, BUFFER, BUFFER],
} as const;

/** The indices of the functions that only a custom operator calls. */
const KERNEL_FUNCTIONS: Record<keyof KernelApi, number> = {
  GetTensorMutableData: 51,
  KernelContext_GetInput: 90,
  KernelContext_GetOutput: 91,
  KernelContext_ParallelFor: 274,
};

const API_VERSION = 17;
const LOG_ONLY_FATAL = 4;
const BASIC_OPTIMIZATIONS = 1;
const ARENA_ALLOCATOR = 1;
const CUSTOM_DOMAIN = "thinquant";

/** Whether a session splits each operation among all cores, or stays on the thread that runs it. */
export type Cores = "all" | "one";

type Name = keyof typeof FUNCTIONS;
type NativeFunction = (...args: unknown[]) => Deno.PointerValue;

/** The process's one ONNX Runtime. */
export class OnnxRuntime {
  static #instance: OnnxRuntime | undefined;
  readonly #sessionOptions: Record<Cores, Deno.PointerValue>;
  readonly memoryInfo: Deno.PointerValue;
  /** Run options that make the arena free all its unused memory at the end of the run. */
  readonly shrinkArenaOptions: Deno.PointerValue;
  readonly #functions: Record<Name, NativeFunction>;
  readonly #table: Deno.UnsafePointerView;
  /** The full name of each operator that was added, or undefined if it could not be. */
  readonly #operators = new Map<CustomOperator, string | undefined>();
  /** The compiled models, by their owners. */
  readonly #sessions = new Map<object, Deno.PointerValue>();
  #environment: { readonly pointer: Deno.PointerValue; readonly threads: number } | undefined;

  /** Loads the library on first use. */
  static get(): OnnxRuntime {
    return OnnxRuntime.#instance ??= new OnnxRuntime();
  }

  private constructor() {
    // Without this the library reports its use to its maker over the network.
    Deno.env.set("ORT_DISABLE_TELEMETRY", "1");
    const apiBase = openLibrary().symbols.OrtGetApiBase();
    const getApi = bindFunction(apiBase, [0, INT]);
    const table = getApi(API_VERSION);
    const entries = Object.entries(FUNCTIONS).map(([name, signature]) => [name, bindFunction(table, signature)]);
    this.#functions = Object.fromEntries(entries);
    this.#table = new Deno.UnsafePointerView(table!);
    this.memoryInfo = this.create("CreateCpuMemoryInfo", ARENA_ALLOCATOR, 0);
    this.shrinkArenaOptions = this.create("CreateRunOptions");
    const shrinkageKey = cString("memory.enable_memory_arena_shrinkage");
    this.call("AddRunConfigEntry", this.shrinkArenaOptions, shrinkageKey, cString("cpu:0"));
    this.#sessionOptions = { all: this.create("CreateSessionOptions"), one: this.create("CreateSessionOptions") };
    this.call("DisablePerSessionThreads", this.#sessionOptions.all);
    this.call("SetIntraOpNumThreads", this.#sessionOptions.one, 1);
    for (const options of Object.values(this.#sessionOptions)) {
      this.call("DisableMemPattern", options);
      this.call("SetSessionGraphOptimizationLevel", options, BASIC_OPTIMIZATIONS);
      // Folding would store the mask of every chunk of attention's queries, which is quadratic in the window's length.
      const disabledOptimizers = cString("optimization.disable_specified_optimizers");
      this.call("AddSessionConfigEntry", options, disabledOptimizers, cString("ConstantFolding"));
      // A constant in the arena would keep it from shrinking.
      for (const entry of ["session.use_env_allocators", "session.use_device_allocator_for_initializers"]) {
        this.call("AddSessionConfigEntry", options, cString(entry), cString("1"));
      }
    }
  }

  /**
   * Returns the session of `owner`. It is compiled on first use, and again after the thread pool was resized. `model`
   * is the model's bytes, or the path of its file.
   */
  sessionOf(owner: object, model: Uint8Array | string, cores: Cores): Deno.PointerValue {
    if (this.#environment?.threads !== poolThreads()) this.#startPool(poolThreads());
    if (!this.#sessions.has(owner)) {
      const environment = this.#environment!.pointer;
      const options = this.#sessionOptions[cores];
      const session = typeof model === "string"
        ? this.create("CreateSession", environment, pathString(model), options)
        : this.create("CreateSessionFromArray", environment, model, model.length, options);
      this.#sessions.set(owner, session);
    }
    return this.#sessions.get(owner)!;
  }

  /**
   * Makes an operator known to later sessions, unless it is already. Gives its name for `OnnxBuilder.op`, or undefined
   * if the system allows no machine code.
   */
  addOperator(operator: CustomOperator): string | undefined {
    return this.#operators.getOrInsertComputed(operator, () => {
      const struct = installOperator(operator, mapValues(KERNEL_FUNCTIONS, (index: number) => this.#addressOf(index)));
      if (struct === undefined) return undefined;
      const domain = this.create("CreateCustomOpDomain", cString(CUSTOM_DOMAIN));
      this.call("CustomOpDomain_Add", domain, struct);
      for (const options of Object.values(this.#sessionOptions)) this.call("AddCustomOpDomain", options, domain);
      return `${CUSTOM_DOMAIN}.${operator.name}`;
    });
  }

  /** Releases the session of `owner`, if it has one. */
  releaseSession(owner: object): void {
    if (this.#sessions.has(owner)) this.release("ReleaseSession", this.#sessions.get(owner)!);
    this.#sessions.delete(owner);
  }

  /** Calls a function that returns a status, and throws its error. */
  call(name: Name, ...args: unknown[]): void {
    this.#check(this.#functions[name](...args));
  }

  /** Calls `Run` on another thread, with addresses for its pointers. */
  async runAsync(calls: NativeCalls, args: readonly bigint[]): Promise<void> {
    const status = await calls.call({ address: this.#addressOf(FUNCTIONS.Run[0]), args });
    this.#check(Deno.UnsafePointer.create(status));
  }

  /** Calls a function whose last parameter receives a new object. */
  create(name: Name, ...args: unknown[]): Deno.PointerValue {
    const result = new BigUint64Array(1);
    this.call(name, ...args, result);
    return Deno.UnsafePointer.create(result[0]);
  }

  release(name: Extract<Name, `Release${string}`>, object: Deno.PointerValue): void {
    this.#functions[name](object);
  }

  /**
   * Resizes the thread pool. It belongs to the environment, which can be replaced only after all sessions are released.
   */
  #startPool(threads: number): void {
    for (const owner of this.#sessions.keys()) this.releaseSession(owner);
    if (this.#environment) this.release("ReleaseEnv", this.#environment.pointer);
    this.#environment = undefined;
    const threading = this.create("CreateThreadingOptions");
    this.call("SetGlobalIntraOpNumThreads", threading, threads);
    this.call("SetGlobalInterOpNumThreads", threading, 1);
    // Spinning threads would take the cores from the Wasm workers, and from hashing.
    this.call("SetGlobalSpinControl", threading, 0);
    const pointer = this.create("CreateEnvWithGlobalThreadPools", LOG_ONLY_FATAL, cString("thinquant"), threading);
    this.release("ReleaseThreadingOptions", threading);
    this.#environment = { pointer, threads };
    this.call("DisableTelemetryEvents", pointer);
    this.call("CreateAndRegisterAllocator", pointer, this.memoryInfo, null);
  }

  #addressOf(index: number): bigint {
    return this.#table.getBigUint64(8 * index);
  }

  #check(status: Deno.PointerValue): void {
    if (status === null) return;
    const message = Deno.UnsafePointerView.getCString(this.#functions.GetErrorMessage(status)!);
    this.#functions.ReleaseStatus(status);
    throw new RunError(`ONNX Runtime failed: ${message}`);
  }
}

/** Encodes text as a null-terminated C string. */
export function cString(text: string): Uint8Array<ArrayBuffer> {
  return new TextEncoder().encode(`${text}\0`);
}

/** Encodes a path as the library's `ORTCHAR_T`, which is UTF-16 on Windows. */
function pathString(path: string): Uint8Array {
  return Deno.build.os === "windows" ? Buffer.from(`${path}\0`, "utf16le") : cString(path);
}

/** Makes a callable from an entry of a table of C function pointers. */
function bindFunction(
  table: Deno.PointerValue,
  [index, ...parameters]: readonly [number, ...Deno.NativeType[]],
): NativeFunction {
  const address = new Deno.UnsafePointerView(table!).getPointer(8 * index) as Deno.PointerObject<never>;
  const pointer = new Deno.UnsafeFnPointer<Deno.ForeignFunction>(address, { parameters, result: POINTER });
  return (...args) => (pointer as unknown as { call: NativeFunction }).call(...args);
}
