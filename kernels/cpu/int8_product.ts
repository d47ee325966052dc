import type { Tile } from "../backend.ts";
import { SMALLEST_SCALE } from "../operations.ts";
import { avx2Product, suitsAvx2 } from "./avx2_product.ts";
import { OnnxBuilder } from "./onnx_builder.ts";

/**
 * Codes lie within ±90. AVX2 multiplies an unsigned code (0 to 180) by a signed one and adds two such products in
 * 16 bits, and 2 · 180 · 90 just fits.
 */
const MAX_CODE = 90;
/** With codes within ±63, the AVX2 kernel can nearly always add up several more products in 16 bits. */
const COARSE_MAX_CODE = 63;

/** The ONNX values that describe one factor of the product. */
interface Factor {
  readonly matrix: string;
  /** The scalar scale of the rows that are quantized. */
  readonly scale: string;
  /** That scale for each row, but infinity for the outliers, which makes them round to zeros. */
  readonly rowScales: string;
}

/**
 * Builds the model of `Backend.addInt8Product`. Its inputs are `a`, `b` (unless `bIsA`) and the tiles `sum0`, `sum1`,
 * …. Its outputs are the new tiles `out0`, `out1`, …, and the rows that were left out, `outliersA` and `outliersB`.
 */
export function int8ProductModel(tiles: readonly Tile[], rows: number, outliers: number, bIsA: boolean): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const reduce = (type: string, x: string, axis: number): string =>
    onnx.op(`Reduce${type}`, [x, onnx.integers([axis])], { keepdims: 0 });
  const filled = (length: number, value: number): string =>
    onnx.constant({ data: new Float32Array(length).fill(value), shape: [length] });
  const nonzero = (x: string): string => onnx.op("Max", [x, onnx.scalar(SMALLEST_SCALE)]);

  // The outliers are the rows whose largest magnitude, in either matrix, is highest relative to that matrix's mean.
  const matrices = (bIsA ? ["a"] : ["a", "b"]).map((name) => onnx.input(name, "f32"));
  const rowPeaks = matrices.map((x) => onnx.op("Max", [reduce("Max", x, 1), onnx.op("Neg", [reduce("Min", x, 1)])]));
  const relativePeaks = rowPeaks.map((peaks) => onnx.op("Div", [peaks, nonzero(reduce("Mean", peaks, 0))]));
  const [, outlierRows] = onnx.outputsOf("TopK", [onnx.op("Max", relativePeaks), onnx.integers([outliers])], 2);
  const setOutliers = (vector: string, value: number): string =>
    onnx.op("ScatterElements", [vector, outlierRows, filled(outliers, value)]);

  const factors = matrices.map((matrix, i): Factor => {
    const peak = reduce("Max", setOutliers(rowPeaks[i], 0), 0);
    const scale = nonzero(onnx.op("Div", [peak, onnx.scalar(MAX_CODE)]));
    const rowScales = setOutliers(onnx.op("Mul", [filled(rows, 1), scale]), Infinity);
    return { matrix, scale, rowScales };
  });
  const a = factors[0];
  const b = factors.at(-1)!;
  const quantize = ({ matrix, rowScales }: Factor, zeroPoints: Uint8Array | Int8Array): string =>
    onnx.op("QuantizeLinear", [matrix, rowScales, onnx.constant({ data: zeroPoints, shape: [rows] })], { axis: 0 });
  const unsignedA = onnx.op("Transpose", [quantize(a, new Uint8Array(rows).fill(MAX_CODE))], { perm: [1, 0] });
  const signedB = quantize(b, new Int8Array(rows));
  addToTiles(onnx, tiles, { rows, maxCode: MAX_CODE }, { codes: unsignedA, scale: a.scale }, {
    codes: signedB,
    scale: b.scale,
  });
  onnx.output("outliersA", onnx.op("Gather", [a.matrix, outlierRows]), "f32");
  onnx.output("outliersB", onnx.op("Gather", [b.matrix, outlierRows]), "f32");
  return onnx;
}

/** Builds the model of `Backend.addChannelwiseInt8Product`. Its inputs and tiles are named as in `int8ProductModel`. */
export function channelwiseProductModel(
  tiles: readonly Tile[],
  rows: number,
  bIsA: boolean,
  coarse: boolean,
): OnnxBuilder {
  const onnx = new OnnxBuilder();
  const maxCode = coarse ? COARSE_MAX_CODE : MAX_CODE;
  const factors = (bIsA ? ["a"] : ["a", "b"]).map((name) => {
    const matrix = onnx.input(name, "f32");
    const peaks = onnx.op("ReduceMax", [onnx.op("Abs", [matrix]), onnx.integers([0])], { keepdims: 0 });
    const scales = onnx.op("Max", [onnx.op("Div", [peaks, onnx.scalar(maxCode)]), onnx.scalar(SMALLEST_SCALE)]);
    // QuantizeLinear is slow with a scale for each column, so the columns are divided first.
    return { scales, scaled: onnx.op("Div", [matrix, scales]) };
  });
  const a = factors[0];
  const b = factors.at(-1)!;
  const zeroPointA = onnx.constant({ data: Uint8Array.of(maxCode), shape: [] });
  const zeroPointB = onnx.constant({ data: Int8Array.of(0), shape: [] });
  const unsignedA = onnx.op("QuantizeLinear", [a.scaled, onnx.scalar(1), zeroPointA]);
  const transposedA = onnx.op("Transpose", [unsignedA], { perm: [1, 0] });
  const signedB = onnx.op("QuantizeLinear", [b.scaled, onnx.scalar(1), zeroPointB]);
  addToTiles(onnx, tiles, { rows, maxCode }, { codes: transposedA, scales: a.scales }, {
    codes: signedB,
    scales: b.scales,
  });
  return onnx;
}

/** A quantized matrix, with one `scale` or with `scales` for its channels. */
type Quantized = { readonly codes: string } & ({ readonly scale: string } | { readonly scales: string });

/** Adds the product of `a` `[channels, rows]`, whose zero point is `maxCode`, and `b` `[rows, channels]` to the tiles. */
function addToTiles(
  onnx: OnnxBuilder,
  tiles: readonly Tile[],
  { rows, maxCode }: Record<"rows" | "maxCode", number>,
  a: Quantized,
  b: Quantized,
): void {
  const scalesOf = (matrix: Quantized, start: number, count: number): string =>
    "scale" in matrix
      ? onnx.op("Expand", [matrix.scale, onnx.integers([count])])
      : onnx.slice(matrix.scales, 0, start, start + count);
  for (const [i, { sum, top, left }] of tiles.entries()) {
    const [height, width] = sum.shape;
    const codesB = onnx.slice(b.codes, 1, left, left + width);
    const columnScales = scalesOf(b, left, width);
    // The AVX2 kernel reads only the rows that it needs, so a tile at the top needs no copy of them.
    const shape = [height, rows, width] as const;
    const codesA = top === 0 && suitsAvx2(shape) ? a.codes : onnx.slice(a.codes, 0, top, top + height);
    let product: string;
    if (suitsAvx2(shape)) {
      const zeros = onnx.constant({ data: new Int32Array(height).fill(maxCode), shape: [height] });
      // ONNX Runtime multiplies a single scale into the columns' scales first. Doing the same gives the same bits.
      const scales = "scale" in a
        ? {
          rowScales: scalesOf({ ...a, scale: onnx.scalar(1) }, top, height),
          columnScales: onnx.op("Mul", [columnScales, a.scale]),
        }
        : { rowScales: scalesOf(a, top, height), columnScales };
      product = avx2Product(onnx, { a: codesA, zeros, b: codesB, ...scales }, shape, 2 * maxCode);
    } else {
      const rowScales = "scale" in a ? a.scale : onnx.reshape(scalesOf(a, top, height), [-1, 1]);
      const zeroPoint = onnx.constant({ data: Uint8Array.of(maxCode), shape: [] });
      product = onnx.op("com.microsoft.MatMulIntegerToFloat", [codesA, codesB, rowScales, columnScales, zeroPoint]);
    }
    onnx.output(`out${i}`, onnx.op("Add", [onnx.input(`sum${i}`, "f32"), product]), "f32");
  }
}
