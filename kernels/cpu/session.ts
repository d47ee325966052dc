import type { NdArray, TypedArray } from "../../base/array.ts";
import { ELEMENT, elementOf, type OnnxBuilder } from "./onnx_builder.ts";
import { type Cores, cString, OnnxRuntime } from "./onnx_runtime.ts";

/** Arrays by the names that a model gives its inputs or outputs. */
export type Arrays = Record<string, NdArray<TypedArray>>;

/** A compiled ONNX model that reads and writes the caller's arrays in place. */
export class Session implements Disposable {
  readonly #runtime = OnnxRuntime.get();
  readonly #session: Deno.PointerValue;

  constructor(builder: OnnxBuilder, cores: Cores = "all") {
    const [{ environment }, options] = [this.#runtime, this.#runtime.sessionOptions[cores]];
    const model = builder.encode();
    this.#session = this.#runtime.create("CreateSessionFromArray", environment, model, model.length, options);
  }

  /** Fills `outputs`, which must have the right shapes. */
  run(inputs: Arrays, outputs: Arrays): void {
    using held = new DisposableStack();
    this.#runtime.call("Run", ...this.#argumentsOf(inputs, outputs, held));
  }

  /** Like `run`, on another thread. Several such runs may be under way at once. */
  async runAside(inputs: Arrays, outputs: Arrays): Promise<void> {
    using held = new DisposableStack();
    await this.#runtime.runAside(...this.#argumentsOf(inputs, outputs, held));
  }

  [Symbol.dispose](): void {
    this.#runtime.release("ReleaseSession", this.#session);
  }

  /** What `Run` takes. `owner` keeps all that it points to from the collector. */
  #argumentsOf(inputs: Arrays, outputs: Arrays, owner: DisposableStack): unknown[] {
    const [given, wanted] = [inputs, outputs].map((arrays) => ({
      names: pinned(BigUint64Array.from(Object.keys(arrays), addressOfName)),
      values: pinned(BigUint64Array.from(Object.values(arrays), (array) => this.#wrap(array, owner))),
      count: Object.keys(arrays).length,
    }));
    owner.adopt([given, wanted], () => {});
    return [this.#session, null, given.names, given.values, given.count, wanted.names, wanted.count, wanted.values];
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

const names = new Map<string, { text: Uint8Array; address: bigint }>();

function addressOfName(name: string): bigint {
  if (!names.has(name)) {
    const text = pinned(cString(name));
    names.set(name, { text, address: Deno.UnsafePointer.value(Deno.UnsafePointer.of(text)) });
  }
  return names.get(name)!.address;
}
