import type { Matrix } from "../../base/array.ts";
import { OnnxBuilder } from "../cpu/onnx_builder.ts";
import { Session } from "../cpu/session.ts";
import { zeros } from "./matrix.ts";
import { products } from "./workspace.ts";

/** Which factors of a product are transposed first. */
export interface Transposes {
  readonly transposeA?: boolean;
  readonly transposeB?: boolean;
}

/** Below this many multiplications, Wasm is done before a call to ONNX Runtime would be. */
const SMALL_PRODUCT = 1_000_000;

const sessions = new Map<string, Session>();

/** The product a · b. */
export async function multiply(a: Matrix, b: Matrix, transposes: Transposes = {}): Promise<Matrix> {
  const [m, n] = sizes(a, b, transposes);
  const product = zeros(m, n);
  await multiplyInto(product, a, b, transposes);
  return product;
}

/** Writes a · b over `product`, which shares no memory with either. */
export function multiplyInto(product: Matrix, a: Matrix, b: Matrix, transposes: Transposes = {}): Promise<void> {
  return Promise.try(() => {
    const [m, n, k] = sizes(a, b, transposes);
    if (m * n * k < SMALL_PRODUCT) product.data.set(productInScratch(a, b, transposes));
    else gemm(transposes).run({ a, b }, { product });
  });
}

/** The product a · b on one core, for small factors and for callers that cannot wait. */
export function multiplySync(a: Matrix, b: Matrix, transposes: Transposes = {}): Matrix {
  return { data: productInScratch(a, b, transposes).slice(), shape: sizes(a, b, transposes).slice(0, 2) };
}

function sizes(a: Matrix, b: Matrix, { transposeA, transposeB }: Transposes): [m: number, n: number, k: number] {
  const [i, j] = [transposeA ? 1 : 0, transposeB ? 1 : 0];
  if (a.shape.length !== 2 || b.shape.length !== 2 || a.shape[1 - i] !== b.shape[j]) {
    throw new RangeError(`Cannot multiply [${a.shape}]${i ? "ᵀ" : ""} by [${b.shape}]${j ? "ᵀ" : ""}`);
  }
  return [a.shape[i], b.shape[1 - j], b.shape[j]];
}

function productInScratch(a: Matrix, b: Matrix, transposes: Transposes): Float64Array {
  const [m, n, k] = sizes(a, b, transposes);
  const [left, right, product] = products.arrays(a, b, m * n);
  const [aDown, aRight] = transposes.transposeA ? [1, m] : [k, 1];
  const [bDown, bRight] = transposes.transposeB ? [1, k] : [n, 1];
  product.fill(0);
  products.call.addProduct(
    product.byteOffset,
    n,
    left.byteOffset,
    aDown,
    aRight,
    right.byteOffset,
    bDown,
    bRight,
    m,
    n,
    k,
    1,
  );
  return product;
}

function gemm({ transposeA, transposeB }: Transposes): Session {
  const attributes = { transA: transposeA ? 1 : 0, transB: transposeB ? 1 : 0 };
  const key = `${attributes.transA}${attributes.transB}`;
  if (!sessions.has(key)) {
    const builder = new OnnxBuilder();
    const product = builder.op("Gemm", [builder.input("a", "f64"), builder.input("b", "f64")], attributes);
    builder.output("product", product, "f64");
    sessions.set(key, new Session(builder));
  }
  return sessions.get(key)!;
}
