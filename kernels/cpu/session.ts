import ort from "onnxruntime-node";
import { availableParallelism } from "node:os";
import type { NdArray, TypedArray } from "../../base/array.ts";
import { elementOf, type OnnxBuilder } from "./onnx_builder.ts";

const ORT_TYPE = { f32: "float32", f64: "float64", i8: "int8", u8: "uint8", i32: "int32", i64: "int64" } as const;

/** Arrays by the names that a model gives its inputs or outputs. */
export type Arrays = Record<string, NdArray<TypedArray>>;

/** A compiled ONNX model that reads and writes the caller's arrays in place. */
export class Session implements AsyncDisposable {
  readonly #session: ort.InferenceSession;

  private constructor(session: ort.InferenceSession) {
    this.#session = session;
  }

  static async compile(builder: OnnxBuilder): Promise<Session> {
    return new Session(
      await ort.InferenceSession.create(builder.encode(), {
        intraOpNumThreads: availableParallelism(),
        logSeverityLevel: 4,
        // Every session has its own arena and threads. Arenas would add up, and idle threads would spin against
        // those of the next session.
        enableCpuMemArena: false,
        enableMemPattern: false,
        extra: { session: { force_spinning_stop: "1", set_denormal_as_zero: "1" } },
      }),
    );
  }

  /** Fills `outputs`, which must have the right shapes. */
  async run(inputs: Arrays, outputs: Arrays): Promise<void> {
    await this.#session.run(wrap(inputs), wrap(outputs));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#session.release();
  }
}

function wrap(arrays: Arrays): Record<string, ort.Tensor> {
  const entries = Object.entries(arrays);
  return Object.fromEntries(
    entries.map(([name, { data, shape }]) => [name, new ort.Tensor(ORT_TYPE[elementOf(data)], data, shape)]),
  );
}
