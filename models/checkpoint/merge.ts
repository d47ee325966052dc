/** Adds an adapter to its base's weights as they are read. */
import { discard, firstNonFinite, type NdArray, rowsOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import type { SafetensorsFile } from "../../formats/safetensors.ts";
import { OnnxBuilder } from "../../kernels/cpu/onnx_builder.ts";
import { Session } from "../../kernels/cpu/session.ts";
import type { Model } from "../decoder.ts";
import type { TensorSource } from "../families/layout.ts";
import type { Change, MergePlan, Term } from "./adapter_tensors.ts";
import { areEqual, pieces, readSource } from "./reader.ts";

type Rows = readonly [number, number];
type Inputs = Record<string, NdArray>;

/** A tensor is read piece by piece, and the two tables in turn, so the small tensors of two changes are kept. */
const KEPT = 6;

/** What a matrix becomes, from itself as `before` and from other inputs. */
const UPDATES = {
  addProduct: (onnx, { before, left, right }) => onnx.op("Gemm", [left, right, before]),
  scaleRows: (onnx, { before, lengths }) =>
    onnx.op("Mul", [before, onnx.op("Div", [lengths, onnx.op("ReduceL2", [before, onnx.integers([1])])])]),
} satisfies Record<string, (onnx: OnnxBuilder, inputs: Record<string, string>) => string>;

const sessions = new Map<keyof typeof UPDATES, Session>();

/** Changes a matrix in pieces, so that no second one of its size is needed. Each of `byRow` has a row for each of its. */
function update(kind: keyof typeof UPDATES, matrix: NdArray, byRow: Inputs, whole: Inputs = {}): void {
  const session = sessions.getOrInsertComputed(kind, () => {
    const onnx = new OnnxBuilder();
    const inputs = mapValues({ ...byRow, ...whole, before: matrix }, (_, name) => onnx.input(name, "f32"));
    onnx.output("after", UPDATES[kind](onnx, inputs), "f32");
    return new Session(onnx);
  });
  for (const piece of pieces(matrix.shape)) {
    const after = rowsOf(matrix, ...piece);
    const before = { data: after.data.slice(), shape: after.shape };
    session.run({ ...mapValues(byRow, (array) => rowsOf(array, ...piece)), ...whole, before }, { after });
    discard(before);
  }
}

/** Reads the tensors of a merged model. Sums are in f32, and are not rounded to the base's type. */
class Merger {
  readonly #kept = new Map<TensorSource, Promise<NdArray>>();
  readonly #columnLengths = new Map<string, Promise<Float64Array>>();

  constructor(
    private base: Model,
    private file: SafetensorsFile,
    private changes: MergePlan["changes"],
    private shapes: Model["shapes"],
  ) {}

  async read(name: string, given?: Rows): Promise<NdArray> {
    const shape = this.shapes.get(name);
    if (!shape) return await this.base.read(name, given);
    const rows = given ?? [0, shape[0]];
    if (rows[1] > shape[0]) throw new RangeError(`Cannot read rows ${rows[0]} to ${rows[1]} of "${name}" [${shape}].`);
    const array = await this.#sum(name, rows);
    const { added, lengths, tokens } = this.changes[name] ?? {};
    if (lengths) await this.#scale(name, array, rows, lengths);
    if (tokens) {
      const values = await this.#small(tokens.values);
      for (const [i, row] of tokens.rows.entries()) {
        if (rows[0] <= row && row < rows[1]) array.data.set(rowsOf(values, i, i + 1).data, (row - rows[0]) * shape[1]);
      }
    }
    if (added && firstNonFinite(array.data) >= 0) {
      throw new InputError(`Merging "${added.left.name}" of ${this.file.path} gives a NaN or an infinity.`);
    }
    return array;
  }

  async #sum(name: string, rows: Rows): Promise<NdArray> {
    const { saved, added } = this.changes[name] ?? {};
    const array = await (saved ? readSource(this.file, saved, rows) : this.base.read(name, rows));
    if (added) await this.#add(array, rows, added);
    return array;
  }

  async #add(array: NdArray, rows: Rows, { scale, left, right }: Term): Promise<void> {
    const { data, shape } = rowsOf(await this.#small(left), ...rows);
    const scaled = data.map((value) => scale * value);
    if (right) update("addProduct", array, { left: { data: scaled, shape } }, { right: await this.#small(right) });
    else scaled.forEach((value, i) => array.data[i] += value);
  }

  async #scale(
    name: string,
    array: NdArray,
    rows: Rows,
    { of, values }: NonNullable<Change["lengths"]>,
  ): Promise<void> {
    const { data: wanted } = await this.#small(values);
    if (of === "rows") {
      return update("scaleRows", array, { lengths: rowsOf({ data: wanted, shape: [wanted.length, 1] }, ...rows) });
    }
    const [{ data }, now] = [
      array,
      await this.#columnLengths.getOrInsertComputed(name, () => this.#measureColumns(name)),
    ];
    for (let start = 0; start < data.length; start += now.length) {
      for (let j = 0; j < now.length; j++) data[start + j] *= wanted[j] / now[j];
    }
  }

  async #measureColumns(name: string): Promise<Float64Array> {
    const shape = this.shapes.get(name)!;
    const squares = new Float64Array(shape[1]);
    for (const rows of pieces(shape)) {
      const { data } = await this.#sum(name, rows);
      for (let start = 0; start < data.length; start += squares.length) {
        for (let j = 0; j < squares.length; j++) squares[j] += data[start + j] ** 2;
      }
    }
    return squares.map(Math.sqrt);
  }

  #small(source: TensorSource): Promise<NdArray> {
    const array = this.#kept.get(source) ?? readSource(this.file, source);
    this.#kept.set(source, array);
    if (this.#kept.size > KEPT) this.#kept.delete(this.#kept.keys().next().value!);
    return array;
  }
}

/**
 * The base with the adapter in `file`. Tied tables that the adapter changes differently are no longer tied: that is the
 * model that was trained, whereas peft's merge_and_unload adds both changes to the one table.
 */
export async function merged(base: Model, file: SafetensorsFile, { vocabulary, changes }: MergePlan): Promise<Model> {
  const table = [vocabulary, base.decoder.hidden];
  const shapes = new Map([...base.shapes, ["embedding", table], ["head.weight", table]]);
  const merger = new Merger(base, file, changes, shapes);
  const read: Model["read"] = (name, rows) => merger.read(name, rows);
  const tied = base.decoder.tied && (
    !changes.embedding && !changes["head.weight"] ||
    await areEqual(table, (rows) => read("embedding", rows), (rows) => read("head.weight", rows))
  );
  return { decoder: { ...base.decoder, vocabulary, tied }, dtype: base.dtype, shapes, read, readAhead: base.readAhead };
}
