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
export const SMALL_PRODUCT = 1_000_000;

/** The compiled product for each combination of transposes. */
const sessions = new Map<string, Session>();

/** The product a · b. */
export async function multiply(a: Matrix, b: Matrix, transposes: Transposes = {}): Promise<Matrix> {
  const { m, n, k } = sizesOf(a, b, transposes);
  if (m * n * k < SMALL_PRODUCT) return multiplySync(a, b, transposes);
  const product = zeros(m, n);
  await multiplyInto(product, a, b, transposes);
  return product;
}

/** Writes a · b over `product`, which shares no memory with either. */
export function multiplyInto(product: Matrix, a: Matrix, b: Matrix, transposes: Transposes = {}): Promise<void> {
  return Promise.try(() => {
    const { m, n, k } = sizesOf(a, b, transposes);
    if (m * n * k < SMALL_PRODUCT) product.data.set(multiplyInWasm(a, b, transposes));
    else gemmSession(transposes).run({ a, b }, { product });
  });
}

/** The product a · b on one core, for small factors and for callers that cannot await. */
export function multiplySync(a: Matrix, b: Matrix, transposes: Transposes = {}): Matrix {
  const { m, n } = sizesOf(a, b, transposes);
  return { data: multiplyInWasm(a, b, transposes).slice(), shape: [m, n] };
}

/** The sizes of the product [m, k] · [k, n], after the transposes. Throws if the shapes do not match. */
function sizesOf(a: Matrix, b: Matrix, { transposeA, transposeB }: Transposes): Record<"m" | "n" | "k", number> {
  const [m, k] = transposeA ? a.shape.toReversed() : a.shape;
  const [innerOfB, n] = transposeB ? b.shape.toReversed() : b.shape;
  if (a.shape.length !== 2 || b.shape.length !== 2 || k !== innerOfB) {
    throw new RangeError(
      `Cannot multiply [${a.shape}]${transposeA ? "ᵀ" : ""} by [${b.shape}]${transposeB ? "ᵀ" : ""}`,
    );
  }
  return { m, n, k };
}

/** Returns the product in scratch memory, which is valid until the next use of `products`. */
function multiplyInWasm(a: Matrix, b: Matrix, transposes: Transposes): Float64Array {
  const { m, n, k } = sizesOf(a, b, transposes);
  const [left, right, product] = products.arrays(a, b, m * n);
  const leftStrides = transposes.transposeA ? [1, m] : [k, 1];
  const rightStrides = transposes.transposeB ? [1, k] : [n, 1];
  product.fill(0);
  const factors = [left.byteOffset, ...leftStrides, right.byteOffset, ...rightStrides];
  products.call.addProduct(product.byteOffset, n, ...factors, m, n, k, 1);
  return product;
}

function gemmSession({ transposeA, transposeB }: Transposes): Session {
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
