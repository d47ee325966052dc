import { type Quantizer, SMALLEST_SCALE } from "../operations.ts";
import { ELEMENT, type OnnxBuilder } from "./onnx_builder.ts";

/** The u8 codes `[rows, width]` of a matrix, with the scale (f32) and zero (u8) of each row. */
interface Codes {
  readonly codes: string;
  readonly scale: string;
  readonly zero: string;
}

/** Builds dynamic quantizers from ONNX's own, which take a third of the time of the same steps in floats. */
export class QuantizerLowering {
  readonly #onnx: OnnxBuilder;
  readonly #portable: boolean;
  /** q, k and v share one input, and so do gate and up. */
  readonly #shifted = new Map<string, Omit<Codes, "zero">>();

  /** A `portable` model is for any build of ONNX Runtime, not only ours. */
  constructor(onnx: OnnxBuilder, { portable = false }: { portable?: boolean } = {}) {
    this.#onnx = onnx;
    this.#portable = portable;
  }

  /** Each row of `x` rounded to its grid. */
  round(x: string, quantizer: Quantizer): string {
    const { codes, scale, zero } = this.#encode(x, quantizer);
    return this.#onnx.op("DequantizeLinear", [codes, scale, zero], { axis: 0 });
  }

  /** round(x) · weights · scales, with the product in integers wherever the codes leave room for it. */
  multiply(x: string, weights: string, scales: string, quantizer: Quantizer): string {
    const onnx = this.#onnx;
    if (quantizer.bits > 7) {
      const product = onnx.op("MatMul", [this.round(x, quantizer), onnx.op("Cast", [weights], { to: ELEMENT.f32 })]);
      return onnx.op("Mul", [product, scales]);
    }
    // The integer product takes one zero for all rows, so each row's codes are shifted to have theirs at the top code.
    const top = this.#byte(2 ** quantizer.bits - 1);
    const key = `${x}/${quantizer.bits}/${quantizer.clip}/${quantizer.reach}`;
    if (!this.#shifted.has(key)) {
      const { codes, scale, zero } = this.#encode(x, quantizer);
      const shift = onnx.reshape(onnx.op("Sub", [top, zero]), [-1, 1]);
      this.#shifted.set(key, { codes: onnx.op("Add", [codes, shift]), scale: onnx.reshape(scale, [-1, 1]) });
    }
    const { codes, scale } = this.#shifted.get(key)!;
    const product = (by: string): string =>
      onnx.op("com.microsoft.MatMulIntegerToFloat", [codes, weights, by, scales, top]);
    // The CPU's operator also takes a scale for each row, and saves a pass. Its specification does not promise that.
    return this.#portable ? onnx.op("Mul", [product(onnx.scalar(1)), scale]) : product(scale);
  }

  #encode(x: string, { bits, clip, reach }: Quantizer): Codes {
    const onnx = this.#onnx;
    const top = 2 ** bits - 1;
    const tails = reach ? this.#tails(x, reach) : undefined;
    const [low, high] = [["Min", "Max"], ["Max", "Min"]].map(([outer, inner], side) => {
      const withZero = (end: string): string => onnx.op(outer, [end, onnx.scalar(0)]);
      const clipped = onnx.op("Mul", [withZero(this.#reduce(outer, x)), onnx.scalar(clip)]);
      return tails ? onnx.op(inner, [clipped, withZero(tails[side])]) : clipped;
    });
    const step = onnx.op("Div", [onnx.op("Sub", [high, low]), onnx.scalar(top)]);
    const scale = onnx.op("Max", [step, onnx.scalar(SMALLEST_SCALE)]);
    const zero = onnx.op("Cast", [onnx.op("Round", [onnx.op("Div", [onnx.op("Neg", [low]), scale])])], {
      to: ELEMENT.u8,
    });
    const codes = onnx.op("Clip", [onnx.op("QuantizeLinear", [x, scale, zero], { axis: 0 }), "", this.#byte(top)]);
    return { codes, scale, zero };
  }

  /** Each row's mean, less and plus `reach` standard deviations. */
  #tails(x: string, reach: number): string[] {
    const onnx = this.#onnx;
    const width = onnx.op("Cast", [onnx.op("Shape", [x], { start: 1 })], { to: ELEMENT.f32 });
    const [mean, square] = ["Sum", "SumSquare"].map((type) => onnx.op("Div", [this.#reduce(type, x), width]));
    const variance = onnx.op("Max", [onnx.op("Sub", [square, onnx.op("Mul", [mean, mean])]), onnx.scalar(0)]);
    const distance = onnx.op("Mul", [onnx.op("Sqrt", [variance]), onnx.scalar(reach)]);
    return ["Sub", "Add"].map((type) => onnx.op(type, [mean, distance]));
  }

  #reduce(type: string, x: string): string {
    return this.#onnx.op(`Reduce${type}`, [x, this.#onnx.integers([1])], { keepdims: 0 });
  }

  #byte(value: number): string {
    return this.#onnx.constant({ data: Uint8Array.of(value), shape: [] });
  }
}
