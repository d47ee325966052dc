/** Merges an adapter into its base's weights as they are read, so that the merged model is never stored. */
import { discard, firstNonFinite, type NdArray, rowsOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import type { SafetensorsFile } from "../../formats/safetensors.ts";
import { OnnxBuilder } from "../../kernels/cpu/onnx_builder.ts";
import { Session } from "../../kernels/cpu/session.ts";
import type { Model } from "../decoder.ts";
import type { TensorSource } from "../families/layout.ts";
import type { Change, MergePlan, Term } from "./adapter_tensors.ts";
import { areEqual, readSource, rowRanges } from "./reader.ts";

type Rows = readonly [number, number];
type Inputs = Record<string, NdArray>;

/**
 * The number of an adapter's tensors that stay in memory. A weight is read in many pieces, each of which needs up to
 * three of them (A, B and DoRA's magnitudes), and the embeddings and the head are read alternately when they are
 * compared.
 */
const CACHED_TENSORS = 6;

/** The two operations that merging needs, as ONNX graphs. Each takes a piece of the matrix as `before`. */
const UPDATES = {
  addProduct: (onnx, { before, left, right }) => onnx.op("Gemm", [left, right, before]),
  scaleRows(onnx, { before, lengths }) {
    const rowLengths = onnx.op("ReduceL2", [before, onnx.integers([1])]);
    return onnx.op("Mul", [before, onnx.op("Div", [lengths, rowLengths])]);
  },
} satisfies Record<string, (onnx: OnnxBuilder, inputs: Record<string, string>) => string>;

const sessions = new Map<keyof typeof UPDATES, Session>();

/**
 * Applies one of `UPDATES` to a matrix in place. It works in pieces of rows, so that no second matrix of that size is
 * needed. The inputs in `byRow` are cut into the same pieces, and those in `whole` are not.
 */
function update(kind: keyof typeof UPDATES, matrix: NdArray, byRow: Inputs, whole: Inputs = {}): void {
  const session = sessions.getOrInsertComputed(kind, () => {
    const onnx = new OnnxBuilder();
    const inputs = mapValues({ ...byRow, ...whole, before: matrix }, (_, name) => onnx.input(name, "f32"));
    onnx.output("after", UPDATES[kind](onnx, inputs), "f32");
    return new Session(onnx);
  });
  for (const piece of rowRanges(matrix.shape)) {
    const after = rowsOf(matrix, ...piece);
    const before = { data: after.data.slice(), shape: after.shape };
    session.run({ ...mapValues(byRow, (array) => rowsOf(array, ...piece)), ...whole, before }, { after });
    discard(before);
  }
}

/** Reads the tensors of a merged model. The sums are in f32, and are not rounded back to the base's float type. */
class MergedReader {
  readonly #adapterTensors = new Map<TensorSource, Promise<NdArray>>();
  readonly #columnLengths = new Map<string, Promise<Float64Array>>();

  constructor(
    private base: Model,
    private file: SafetensorsFile,
    private changes: MergePlan["changes"],
    private shapes: Model["shapes"],
  ) {}

  async read(name: string, requestedRows?: Rows): Promise<NdArray> {
    const shape = this.shapes.get(name);
    if (!shape) return await this.base.read(name, requestedRows);
    const rows = requestedRows ?? [0, shape[0]];
    if (rows[1] > shape[0]) throw new RangeError(`Cannot read rows ${rows[0]} to ${rows[1]} of "${name}" [${shape}].`);
    const array = await this.#readWithLora(name, rows);
    const { added, lengths, tokens } = this.changes[name] ?? {};
    if (lengths) await this.#applyDora(name, array, rows, lengths);
    if (tokens) await this.#replaceTrainedTokens(array, rows, tokens);
    if (added && firstNonFinite(array.data) >= 0) {
      throw new InputError(`Merging "${added.left.name}" of ${this.file.path} gives a NaN or an infinity.`);
    }
    return array;
  }

  async #readWithLora(name: string, rows: Rows): Promise<NdArray> {
    const { saved, added } = this.changes[name] ?? {};
    const array = await (saved ? readSource(this.file, saved, rows) : this.base.read(name, rows));
    if (added) await this.#addTerm(array, rows, added);
    return array;
  }

  async #addTerm(array: NdArray, rows: Rows, { scale, left, right }: Term): Promise<void> {
    const { data, shape } = rowsOf(await this.#readAdapterTensor(left), ...rows);
    const scaledLeft = data.map((value) => scale * value);
    if (right) {
      const rightFactor = await this.#readAdapterTensor(right);
      update("addProduct", array, { left: { data: scaledLeft, shape } }, { right: rightFactor });
    } else {
      for (const [i, value] of scaledLeft.entries()) array.data[i] += value;
    }
  }

  async #replaceTrainedTokens(array: NdArray, [start, end]: Rows, tokens: Required<Change>["tokens"]): Promise<void> {
    const trained = await this.#readAdapterTensor(tokens.values);
    const width = array.shape[1];
    for (const [i, token] of tokens.rows.entries()) {
      if (start <= token && token < end) array.data.set(rowsOf(trained, i, i + 1).data, (token - start) * width);
    }
  }

  /** Scales each row, or each column, to the length that DoRA has learned for it. */
  async #applyDora(name: string, array: NdArray, rows: Rows, lengths: Required<Change>["lengths"]): Promise<void> {
    const { data: magnitudes } = await this.#readAdapterTensor(lengths.values);
    if (lengths.of === "rows") {
      const asColumn = { data: magnitudes, shape: [magnitudes.length, 1] };
      update("scaleRows", array, { lengths: rowsOf(asColumn, ...rows) });
      return;
    }
    const columnLengths = await this.#columnLengths.getOrInsertComputed(name, () => this.#measureColumns(name));
    const width = columnLengths.length;
    const { data } = array;
    for (let start = 0; start < data.length; start += width) {
      for (let j = 0; j < width; j++) data[start + j] *= magnitudes[j] / columnLengths[j];
    }
  }

  async #measureColumns(name: string): Promise<Float64Array> {
    const shape = this.shapes.get(name)!;
    const squares = new Float64Array(shape[1]);
    for (const rows of rowRanges(shape)) {
      const { data } = await this.#readWithLora(name, rows);
      for (let start = 0; start < data.length; start += squares.length) {
        for (let j = 0; j < squares.length; j++) squares[j] += data[start + j] ** 2;
      }
    }
    return squares.map(Math.sqrt);
  }

  #readAdapterTensor(source: TensorSource): Promise<NdArray> {
    const cache = this.#adapterTensors;
    const array = cache.getOrInsertComputed(source, () => readSource(this.file, source));
    if (cache.size > CACHED_TENSORS) {
      const [oldest] = cache.keys();
      cache.delete(oldest);
    }
    return array;
  }
}

/**
 * Returns the base model with the adapter in `file` merged in. If the adapter changes tied embeddings and head
 * differently, the result is not tied. That is the model that was trained, whereas peft's `merge_and_unload` would add
 * both changes to one table.
 */
export async function mergeAdapter(base: Model, file: SafetensorsFile, plan: MergePlan): Promise<Model> {
  const { vocabulary, changes } = plan;
  const tableShape = [vocabulary, base.decoder.hidden];
  const shapes = new Map([...base.shapes, ["embedding", tableShape], ["head.weight", tableShape]]);
  const reader = new MergedReader(base, file, changes, shapes);
  const read: Model["read"] = (name, rows) => reader.read(name, rows);
  let tied = base.decoder.tied;
  if (tied && (changes.embedding || changes["head.weight"])) {
    tied = await areEqual(tableShape, (rows) => read("embedding", rows), (rows) => read("head.weight", rows));
  }
  return { decoder: { ...base.decoder, vocabulary, tied }, dtype: base.dtype, shapes, read, readAhead: base.readAhead };
}
