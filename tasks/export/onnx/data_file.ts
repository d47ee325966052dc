import { basename } from "node:path";
import type { NdArray } from "../../../base/array.ts";
import { createFile, writeAt } from "../../../formats/file_io.ts";
import { narrow } from "../../../formats/floats.ts";
import { ELEMENT, type Element, type OnnxBuilder } from "../../../kernels/cpu/onnx_builder.ts";
import type { FloatType } from "../../../models/decoder.ts";

/** Each tensor starts on a cache line, so that it is aligned when a runtime maps the file into memory. */
const ALIGNMENT = 64;

/** The external data of an ONNX model. Tensors go to disk as they come, and the graph keeps only their offsets. */
export class DataFile implements Disposable {
  readonly #onnx: OnnxBuilder;
  readonly #location: string;
  readonly #file: Deno.FsFile;
  #end: number;

  private constructor(onnx: OnnxBuilder, location: string, file: Deno.FsFile, start: number) {
    this.#onnx = onnx;
    this.#location = location;
    this.#file = file;
    this.#end = start;
  }

  /** Creates the file at `path`, which must be beside the model's. The first tensor goes to the offset `start`. */
  static async create(onnx: OnnxBuilder, path: string, start = 0): Promise<DataFile> {
    return new DataFile(onnx, basename(path), await createFile(path), start);
  }

  /** Stores a tensor, given as consecutive pieces of its memory, and gives its name. */
  async add(
    name: string,
    element: Element,
    shape: readonly number[],
    pieces: AsyncIterable<ArrayBufferView> | Iterable<ArrayBufferView>,
  ): Promise<string> {
    const offset = Math.ceil(this.#end / ALIGNMENT) * ALIGNMENT;
    this.#end = offset;
    for await (const piece of pieces) {
      writeAt(this.#file, this.#end, piece);
      this.#end += piece.byteLength;
    }
    return this.#onnx.external(name, element, shape, { location: this.#location, offset, length: this.#end - offset });
  }

  /** Stores floats as `dtype`, and gives the name of their cast to f32, which ONNX Runtime computes once on loading. */
  async addFloats(
    name: string,
    dtype: FloatType,
    shape: readonly number[],
    pieces: AsyncIterable<NdArray> | Iterable<NdArray>,
  ): Promise<string> {
    async function* narrowed(): AsyncGenerator<ArrayBufferView> {
      for await (const { data } of pieces) {
        yield dtype === "f32" ? data : narrow(dtype === "f16" ? "F16" : "BF16", data);
      }
    }
    const stored = await this.add(name, dtype, shape, narrowed());
    return dtype === "f32" ? stored : this.#onnx.op("Cast", [stored], { to: ELEMENT.f32 });
  }

  [Symbol.dispose](): void {
    this.#file.close();
  }
}
