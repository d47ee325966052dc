import type { HalfArray, NdArray, TypedArray } from "../../base/array.ts";
import type { NativeCalls } from "./native_calls.ts";
import { ELEMENT, elementOf, HALF_ELEMENTS, type OnnxBuilder } from "./onnx_builder.ts";
import { type Cores, cString, OnnxRuntime } from "./onnx_runtime.ts";

/** Arrays by the names that a model gives its inputs or outputs. */
export type Arrays = Record<string, NdArray<TypedArray> | HalfArray>;

/** A compiled ONNX model that reads and writes the caller's arrays in place. */
export class Session implements Disposable {
  readonly #runtime = OnnxRuntime.get();
  readonly #model: Uint8Array | string;
  readonly #cores: Cores;

  /** `model` is a model to encode, or the path of an .onnx file. */
  constructor(model: OnnxBuilder | string, cores: Cores = "all") {
    this.#model = typeof model === "string" ? model : model.encode();
    this.#cores = cores;
  }

  /** Fills `outputs`, which must have the right shapes. With `shrink`, the runtime then frees its spare memory. */
  run(inputs: Arrays, outputs: Arrays, { shrink = false } = {}): void {
    using resources = new DisposableStack();
    const options = shrink ? Deno.UnsafePointer.value(this.#runtime.shrinkArenaOptions) : 0n;
    this.#runtime.call("Run", ...this.#runArguments(options, inputs, outputs, resources));
  }

  /** Like `run`, but on another thread. Several such runs may be in progress at once. */
  async runAsync(inputs: Arrays, outputs: Arrays, calls: NativeCalls): Promise<void> {
    using resources = new DisposableStack();
    await this.#runtime.runAsync(calls, this.#runArguments(0n, inputs, outputs, resources));
  }

  [Symbol.dispose](): void {
    this.#runtime.releaseSession(this);
  }

  /** The arguments of the C function `Run`. The memory that they point to stays valid until `resources` is disposed. */
  #runArguments(options: bigint, inputs: Arrays, outputs: Arrays, resources: DisposableStack): bigint[] {
    const session = Deno.UnsafePointer.value(this.#runtime.sessionOf(this, this.#model, this.#cores));
    const input = this.#listsOf(inputs, resources);
    const output = this.#listsOf(outputs, resources);
    return [session, options, input.names, input.values, input.count, output.names, output.count, output.values];
  }

  /** Lists the arrays' names and their OrtValues in two C arrays, and returns the addresses and the length of those. */
  #listsOf(arrays: Arrays, resources: DisposableStack): Record<"names" | "values" | "count", bigint> {
    const names = pinned(BigUint64Array.from(Object.keys(arrays), addressOfName));
    const values = pinned(BigUint64Array.from(Object.values(arrays), (array) => this.#wrap(array, resources)));
    // The reference keeps the garbage collector from freeing the lists during the run.
    resources.adopt({ names, values }, () => {});
    return { names: addressOf(names), values: addressOf(values), count: BigInt(names.length) };
  }

  /** Makes an OrtValue that uses the array's memory, and returns its address. */
  #wrap(array: Arrays[string], resources: DisposableStack): bigint {
    const { data, shape } = array;
    const value = this.#runtime.create(
      "CreateTensorWithDataAsOrtValue",
      this.#runtime.memoryInfo,
      pinned(data),
      data.byteLength,
      BigInt64Array.from(shape, BigInt),
      shape.length,
      ELEMENT[isHalfArray(array) ? HALF_ELEMENTS[array.dtype] : elementOf(array.data)],
    );
    resources.adopt(data, () => this.#runtime.release("ReleaseValue", value));
    return Deno.UnsafePointer.value(value);
  }
}

function isHalfArray(array: Arrays[string]): array is HalfArray {
  return array.data instanceof Uint16Array;
}

/** Gives an array a fixed address. V8 keeps a very small array inside its moving heap until its `buffer` is read. */
function pinned<Data extends ArrayBufferView>(data: Data): Data {
  const _offHeap = data.buffer;
  return data;
}

function addressOf(data: BufferSource): bigint {
  return Deno.UnsafePointer.value(Deno.UnsafePointer.of(data));
}

/** The C string of each input or output name. They are kept for good, so that their addresses stay valid. */
const cNames = new Map<string, { text: Uint8Array; address: bigint }>();

function addressOfName(name: string): bigint {
  if (!cNames.has(name)) {
    const text = pinned(cString(name));
    cNames.set(name, { text, address: addressOf(text) });
  }
  return cNames.get(name)!.address;
}
