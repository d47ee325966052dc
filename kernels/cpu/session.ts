import type { NdArray, TypedArray } from "../../base/array.ts";
import type { NativeCalls } from "./native_calls.ts";
import { ELEMENT, elementOf, type OnnxBuilder } from "./onnx_builder.ts";
import { type Cores, cString, OnnxRuntime } from "./onnx_runtime.ts";

/** Arrays by the names that a model gives its inputs or outputs. */
export type Arrays = Record<string, NdArray<TypedArray>>;

/** A compiled ONNX model that reads and writes the caller's arrays in place. */
export class Session implements Disposable {
  readonly #runtime = OnnxRuntime.get();
  readonly #model: Uint8Array;
  readonly #cores: Cores;

  constructor(builder: OnnxBuilder, cores: Cores = "all") {
    this.#model = builder.encode();
    this.#cores = cores;
  }

  /** Fills `outputs`, which must have the right shapes. With `shrink`, the runtime then frees its spare memory. */
  run(inputs: Arrays, outputs: Arrays, { shrink = false } = {}): void {
    using held = new DisposableStack();
    const options = shrink ? Deno.UnsafePointer.value(this.#runtime.shrinking) : 0n;
    this.#runtime.call("Run", ...this.#argumentsOf(inputs, outputs, held).with(1, options));
  }

  /** Like `run`, on another thread. Several such runs may be under way at once. */
  async runAside(inputs: Arrays, outputs: Arrays, calls: NativeCalls): Promise<void> {
    using held = new DisposableStack();
    await this.#runtime.runAside(calls, this.#argumentsOf(inputs, outputs, held));
  }

  [Symbol.dispose](): void {
    this.#runtime.forget(this);
  }

  /** What `Run` takes. `owner` keeps all that it points to from the collector. */
  #argumentsOf(inputs: Arrays, outputs: Arrays, owner: DisposableStack): bigint[] {
    const session = Deno.UnsafePointer.value(this.#runtime.sessionOf(this, this.#model, this.#cores));
    const [given, wanted] = [inputs, outputs].map((arrays) => ({
      names: pinned(BigUint64Array.from(Object.keys(arrays), addressOfName)),
      values: pinned(BigUint64Array.from(Object.values(arrays), (array) => this.#wrap(array, owner))),
      count: BigInt(Object.keys(arrays).length),
    }));
    owner.adopt([given, wanted], () => {});
    return [session, 0n, given.names, given.values, given.count, wanted.names, wanted.count, wanted.values]
      .map((argument) => (typeof argument === "bigint" ? argument : addressOf(argument)));
  }

  #wrap({ data, shape }: NdArray<TypedArray>, owner: DisposableStack): bigint {
    const value = this.#runtime.create(
      "CreateTensorWithDataAsOrtValue",
      this.#runtime.memoryInfo,
      pinned(data),
      data.byteLength,
      BigInt64Array.from(shape, BigInt),
      shape.length,
      ELEMENT[elementOf(data)],
    );
    owner.adopt(data, () => this.#runtime.release("ReleaseValue", value));
    return Deno.UnsafePointer.value(value);
  }
}

/** V8 keeps a very small array inside its moving heap until its buffer is asked for. */
function pinned<Data extends ArrayBufferView>(data: Data): Data {
  void data.buffer;
  return data;
}

function addressOf(data: BufferSource): bigint {
  return Deno.UnsafePointer.value(Deno.UnsafePointer.of(data));
}

const names = new Map<string, { text: Uint8Array; address: bigint }>();

function addressOfName(name: string): bigint {
  if (!names.has(name)) {
    const text = pinned(cString(name));
    names.set(name, { text, address: addressOf(text) });
  }
  return names.get(name)!.address;
}
