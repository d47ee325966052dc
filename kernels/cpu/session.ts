import type { NdArray, TypedArray } from "../../base/array.ts";
import { ELEMENT, elementOf, type OnnxBuilder } from "./onnx_builder.ts";
import { cString, OnnxRuntime } from "./onnx_runtime.ts";

/** Arrays by the names that a model gives its inputs or outputs. */
export type Arrays = Record<string, NdArray<TypedArray>>;

/** A compiled ONNX model that reads and writes the caller's arrays in place. */
export class Session implements Disposable {
  readonly #runtime = OnnxRuntime.get();
  readonly #session: Deno.PointerValue;

  constructor(builder: OnnxBuilder) {
    const { environment, sessionOptions } = this.#runtime;
    const model = builder.encode();
    this.#session = this.#runtime.create("CreateSessionFromArray", environment, model, model.length, sessionOptions);
  }

  /** Fills `outputs`, which must have the right shapes. */
  run(inputs: Arrays, outputs: Arrays): void {
    using values = new DisposableStack();
    const [given, wanted] = [inputs, outputs].map((arrays) => ({
      names: BigUint64Array.from(Object.keys(arrays), addressOfName),
      values: BigUint64Array.from(Object.values(arrays), (array) => this.#wrap(array, values)),
    }));
    this.#runtime.call(
      "Run",
      this.#session,
      null,
      given.names,
      given.values,
      given.names.length,
      wanted.names,
      wanted.names.length,
      wanted.values,
    );
  }

  [Symbol.dispose](): void {
    this.#runtime.release("ReleaseSession", this.#session);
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
    owner.defer(() => this.#runtime.release("ReleaseValue", value));
    return Deno.UnsafePointer.value(value);
  }
}

/** V8 keeps a very small array inside its moving heap until its buffer is asked for. */
function pinned<Data extends TypedArray>(data: Data): Data {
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
