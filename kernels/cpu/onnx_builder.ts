import proto from "onnx-proto";
import type { NdArray, TypedArray } from "../../base/array.ts";

const { ModelProto, AttributeProto, TensorProto } = proto.onnx;

/** ONNX's numbers for element types. */
export const ELEMENT = { f32: 1, u8: 2, i8: 3, i32: 6, i64: 7, f16: 10, f64: 11, bf16: 16 } as const;

/** An element type of an ONNX tensor. */
export type Element = keyof typeof ELEMENT;

/** The element type of each kind of `HalfArray`. */
export const HALF_ELEMENTS = { F16: "f16", BF16: "bf16" } as const;

/** A node's attribute: a number is an integer, and a float is marked as one. */
export type Attribute = number | string | readonly number[] | { readonly float: number };

/** A length that is a string is symbolic; without a shape, any shape fits. */
export type OnnxShape = readonly (number | string)[] | undefined;

/** The prefix of the name of every node's result. */
const RESULT = "result:";
const OPSETS = [{ domain: "", version: 21 }, { domain: "com.microsoft", version: 1 }];

/** Assembles an ONNX model. Values are known by their names. */
export class OnnxBuilder {
  readonly #nodes: proto.onnx.INodeProto[] = [];
  readonly #constants: proto.onnx.ITensorProto[] = [];
  readonly #inputs: proto.onnx.IValueInfoProto[] = [];
  readonly #outputs: proto.onnx.IValueInfoProto[] = [];
  /** The output name of each node result that is also an output of the model. */
  readonly #outputNames = new Map<string, string>();
  /** The input of each Reshape node that was removed, by the name of its result. */
  readonly #removedReshapes = new Map<string, string>();
  #nextId = 0;

  input(name: string, element: Element, shape?: OnnxShape): string {
    this.#inputs.push(valueInfo(name, element, shape));
    return name;
  }

  /** Makes `value` an output of the model, under `name`. */
  output(name: string, value: string, element: Element, shape?: OnnxShape): void {
    // Renaming the node's result saves the copy that an Identity node would make.
    if (value.startsWith(RESULT) && !this.#outputNames.has(value)) this.#outputNames.set(value, name);
    else this.#nodes.push({ opType: "Identity", input: [value], output: [name] });
    this.#outputs.push(valueInfo(name, element, shape));
  }

  constant({ data, shape }: NdArray<TypedArray>): string {
    const name = this.#newName("c");
    const rawData = new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
    this.#constants.push({ name, dims: [...shape], dataType: ELEMENT[elementOf(data)], rawData });
    return name;
  }

  /** A constant whose bytes lie in the file `location`, beside the model's. It does not count toward ONNX's 2 GB. */
  external(
    name: string,
    element: Element,
    shape: readonly number[],
    place: { location: string; offset: number; length: number },
  ): string {
    this.#constants.push({
      name,
      dims: [...shape],
      dataType: ELEMENT[element],
      dataLocation: TensorProto.DataLocation.EXTERNAL,
      externalData: Object.entries(place).map(([key, value]) => ({ key, value: `${value}` })),
    });
    return name;
  }

  /** An f32 scalar. */
  scalar(value: number): string {
    return this.constant({ data: Float32Array.of(value), shape: [] });
  }

  /** A vector of i64, as shapes and axes are given. */
  integers(values: readonly number[]): string {
    return this.constant({ data: BigInt64Array.from(values, BigInt), shape: [values.length] });
  }

  /** Adds a node with one result. A contributed operator is written like `com.microsoft.FusedMatMul`. */
  op(type: string, inputs: readonly string[], attributes: Record<string, Attribute> = {}): string {
    return this.outputsOf(type, inputs, 1, attributes)[0];
  }

  /** Like `op`, for an operator with `count` results. */
  outputsOf(
    type: string,
    inputs: readonly string[],
    count: number,
    attributes: Record<string, Attribute> = {},
  ): string[] {
    const results = Array.from({ length: count }, () => this.#newName(RESULT));
    const dot = type.lastIndexOf(".");
    this.#nodes.push({
      domain: type.slice(0, Math.max(dot, 0)),
      opType: type.slice(dot + 1),
      input: [...inputs],
      output: results,
      attribute: Object.entries(attributes).map(([name, value]) => encodeAttribute(name, value)),
    });
    return results;
  }

  reshape(value: string, shape: readonly number[]): string {
    return this.op("Reshape", [value, this.integers(shape)]);
  }

  /** Removes the Reshape node whose result is `value`, and returns its input. No other node may read `value`. */
  removeReshape(value: string): string {
    if (!this.#removedReshapes.has(value)) {
      const index = this.#nodes.findIndex(({ output }) => output![0] === value);
      const [node] = this.#nodes.splice(index, 1);
      this.#removedReshapes.set(value, node.input![0]);
    }
    return this.#removedReshapes.get(value)!;
  }

  slice(value: string, axis: number, start: number, end: number): string {
    return this.op("Slice", [value, this.integers([start]), this.integers([end]), this.integers([axis])]);
  }

  /** Slices both axes of a matrix with one copy. Each range is a start and an end. */
  submatrix(value: string, rows: readonly [number, number], columns: readonly [number, number]): string {
    return this.op("Slice", [value, this.integers([rows[0], columns[0]]), this.integers([rows[1], columns[1]])]);
  }

  /** Serializes the model, without the constants that no node reads. */
  encode(): Uint8Array {
    const rename = (names?: string[] | null): string[] => names!.map((name) => this.#outputNames.get(name) ?? name);
    const usedNames = new Set(this.#nodes.flatMap((node) => node.input!));
    const graph = {
      name: "thinquant",
      node: this.#nodes.map((node) => ({ ...node, input: rename(node.input), output: rename(node.output) })),
      initializer: this.#constants.filter(({ name }) => usedNames.has(name!)),
      input: this.#inputs,
      output: this.#outputs,
    };
    return ModelProto.encode({ irVersion: 10, opsetImport: OPSETS, graph }).finish();
  }

  #newName(prefix: string): string {
    const id = this.#nextId++;
    return `${prefix}${id}`;
  }
}

/** The element type of a typed array. */
export function elementOf(data: TypedArray): Element {
  if (data instanceof Float32Array) return "f32";
  if (data instanceof Float64Array) return "f64";
  if (data instanceof Int8Array) return "i8";
  if (data instanceof Int32Array) return "i32";
  return data instanceof BigInt64Array ? "i64" : "u8";
}

function valueInfo(name: string, element: Element, shape: OnnxShape): proto.onnx.IValueInfoProto {
  const dim = shape?.map((length) => (typeof length === "string" ? { dimParam: length } : { dimValue: length }));
  return { name, type: { tensorType: { elemType: ELEMENT[element], shape: dim && { dim } } } };
}

function encodeAttribute(name: string, value: Attribute): proto.onnx.IAttributeProto {
  const { INT, STRING, FLOAT, INTS } = AttributeProto.AttributeType;
  if (typeof value === "number") return { name, type: INT, i: value };
  if (typeof value === "string") return { name, type: STRING, s: new TextEncoder().encode(value) };
  return "float" in value ? { name, type: FLOAT, f: value.float } : { name, type: INTS, ints: [...value] };
}
