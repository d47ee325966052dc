/** Dense linear algebra in f64 on row-major matrices. No function changes its arguments unless it says so. */
export { choleskyWithInverse, determinantSign, polar, qr, type Svd, svd, symmetricEigen } from "./factorizations.ts";
export { multiplyKronecker } from "./kronecker.ts";
export {
  addScaled,
  columnsOf,
  identity,
  joinColumns,
  pickRows,
  scaleColumns,
  squaredNorm,
  transpose,
  zeros,
} from "./matrix.ts";
export { multiply, multiplyInto, multiplySync, SMALL_PRODUCT, type Transposes } from "./multiply.ts";
export { type FactoredFrame, Procrustes } from "./procrustes.ts";
export type { Kernels } from "./workspace.ts";
