import { magnitudeBits, type Quantizer, quantizerId, SMALLEST_SCALE, topCode } from "../operations.ts";
import { avx2Product, type ProductShape, suitsAvx2 } from "./avx2_product.ts";
import { ELEMENT, type OnnxBuilder } from "./onnx_builder.ts";

/** The ONNX values of a quantized matrix: u8 codes `[rows, width]`, and each row's scale (f32) and zero point (u8). */
interface Codes {
  readonly codes: string;
  readonly scale: string;
  readonly zero: string;
}

/**
 * Lowers the dynamic quantization of activations. It uses QuantizeLinear and DequantizeLinear, which take a third of
 * the time of the same steps in floats.
 */
export class QuantizerLowering {
  readonly #onnx: OnnxBuilder;
  readonly #portable: boolean;
  // The projections q, k and v share one input, and so do gate and up.
  readonly #encoded = new Map<string, Codes>();
  readonly #shifted = new Map<Codes, Omit<Codes, "zero">>();

  /** A `portable` model uses only what the operators' specifications promise, so any ONNX Runtime can run it. */
  constructor(onnx: OnnxBuilder, { portable = false }: { portable?: boolean } = {}) {
    this.#onnx = onnx;
    this.#portable = portable;
  }

  /** Quantizes each row of `x` and dequantizes it again. */
  round(x: string, quantizer: Quantizer): string {
    const { codes, scale, zero } = this.#encode(x, quantizer);
    return this.#onnx.op("DequantizeLinear", [codes, scale, zero], { axis: 0 });
  }

  /** Computes round(x) · weights · scales. The product is in integers, unless the codes are too wide to be shifted. */
  multiply(x: string, weights: string, scales: string, quantizer: Quantizer, shape: ProductShape): string {
    const onnx = this.#onnx;
    if (magnitudeBits(quantizer) > 7) {
      const product = onnx.op("MatMul", [this.round(x, quantizer), onnx.op("Cast", [weights], { to: ELEMENT.f32 })]);
      return onnx.op("Mul", [product, scales]);
    }
    if (!this.#portable && suitsAvx2(shape)) {
      const { codes, scale, zero } = this.#encodeOnce(x, quantizer);
      const zeros = onnx.op("Cast", [zero], { to: ELEMENT.i32 });
      const operands = { a: codes, zeros, rowScales: scale, b: weights, columnScales: scales };
      return avx2Product(onnx, operands, shape, topCode(quantizer));
    }
    const maxCode = this.#byte(2 ** magnitudeBits(quantizer) - 1);
    const { codes, scale } = this.#shiftedCodes(x, quantizer, maxCode);
    const product = (inputScale: string): string =>
      onnx.op("com.microsoft.MatMulIntegerToFloat", [codes, weights, inputScale, scales, maxCode]);
    // The CPU's operator also accepts a scale for each row, which saves a pass. Its specification does not promise
    // that.
    return this.#portable ? onnx.op("Mul", [product(onnx.scalar(1)), scale]) : product(scale);
  }

  /** The integer product takes one zero point for all rows, so this shifts each row's zero point to `maxCode`. */
  #shiftedCodes(x: string, quantizer: Quantizer, maxCode: string): Omit<Codes, "zero"> {
    const onnx = this.#onnx;
    return this.#shifted.getOrInsertComputed(this.#encodeOnce(x, quantizer), ({ codes, scale, zero }) => {
      const shift = onnx.reshape(onnx.op("Sub", [maxCode, zero]), [-1, 1]);
      return { codes: onnx.op("Add", [codes, shift]), scale: onnx.reshape(scale, [-1, 1]) };
    });
  }

  #encodeOnce(x: string, quantizer: Quantizer): Codes {
    return this.#encoded.getOrInsertComputed(`${x}/${quantizerId(quantizer)}`, () => this.#encode(x, quantizer));
  }

  /** Quantizes each row of `x` by the formulas that `Quantizer` states. */
  #encode(x: string, quantizer: Quantizer): Codes {
    const onnx = this.#onnx;
    const maxCode = topCode(quantizer);
    const { low, high } = this.#range(x, quantizer);
    const step = onnx.op("Div", [onnx.op("Sub", [high, low]), onnx.scalar(maxCode)]);
    const scale = onnx.op("Max", [step, onnx.scalar(SMALLEST_SCALE)]);
    const floatZero = onnx.op("Round", [onnx.op("Div", [onnx.op("Neg", [low]), scale])]);
    const zero = onnx.op("Cast", [floatZero], { to: ELEMENT.u8 });
    const bytes = onnx.op("QuantizeLinear", [x, scale, zero], { axis: 0 });
    // QuantizeLinear saturates at 0 and 255, so Clip needs no lower bound.
    const codes = onnx.op("Clip", [bytes, "", this.#byte(maxCode)]);
    return { codes, scale, zero };
  }

  /** The two ends of each row's range. */
  #range(x: string, { clip, clipStdDevs, symmetric }: Quantizer): { low: string; high: string } {
    const onnx = this.#onnx;
    const limits = clipStdDevs ? this.#stdDevLimits(x, clipStdDevs) : undefined;
    const low = this.#rangeEnd("Min", x, clip, limits?.low);
    const high = this.#rangeEnd("Max", x, clip, limits?.high);
    if (!symmetric) return { low, high };
    const peak = onnx.op("Max", [onnx.op("Neg", [low]), high]);
    return { low: onnx.op("Neg", [peak]), high: peak };
  }

  /** One end of each row's range: its extreme times `clip`, but not beyond `limit`. The range always includes 0. */
  #rangeEnd(extreme: "Min" | "Max", x: string, clip: number, limit: string | undefined): string {
    const onnx = this.#onnx;
    const includingZero = (end: string): string => onnx.op(extreme, [end, onnx.scalar(0)]);
    const clipped = onnx.op("Mul", [includingZero(this.#reduce(extreme, x)), onnx.scalar(clip)]);
    if (limit === undefined) return clipped;
    return onnx.op(extreme === "Min" ? "Max" : "Min", [clipped, includingZero(limit)]);
  }

  /** Each row's mean, minus and plus `stdDevs` standard deviations. */
  #stdDevLimits(x: string, stdDevs: number): { low: string; high: string } {
    const onnx = this.#onnx;
    const width = onnx.op("Cast", [onnx.op("Shape", [x], { start: 1 })], { to: ELEMENT.f32 });
    const mean = onnx.op("Div", [this.#reduce("Sum", x), width]);
    const meanSquare = onnx.op("Div", [this.#reduce("SumSquare", x), width]);
    const variance = onnx.op("Max", [onnx.op("Sub", [meanSquare, onnx.op("Mul", [mean, mean])]), onnx.scalar(0)]);
    const distance = onnx.op("Mul", [onnx.op("Sqrt", [variance]), onnx.scalar(stdDevs)]);
    return { low: onnx.op("Sub", [mean, distance]), high: onnx.op("Add", [mean, distance]) };
  }

  #reduce(type: string, x: string): string {
    return this.#onnx.op(`Reduce${type}`, [x, this.#onnx.integers([1])], { keepdims: 0 });
  }

  #byte(value: number): string {
    return this.#onnx.constant({ data: Uint8Array.of(value), shape: [] });
  }
}
