import { ELEMENT, type OnnxBuilder } from "../../../kernels/cpu/onnx_builder.ts";
import { type Decoder, type Rope, sitesOf } from "../../../models/decoder.ts";
import { attentionIn } from "../../../models/sites.ts";

/** What is added to a masked attention score. It is finite, so that a row of padding alone gives no NaN. */
const MASKED = -1e30;
/** The end of a slice that runs to the end of its axis. */
const END = 2 ** 31 - 1;

// The names of the dynamic axes.
const BATCH = "batch_size";
const NEW = "sequence_length";
const PAST = "past_sequence_length";
const TOTAL = "total_sequence_length";

/**
 * The parts of the graph that know about sequences: the model's inputs, RoPE's tables, the masks, and attention with
 * its KV cache. Everything else in a decoder treats the batch as one list of tokens.
 */
export class Sequence {
  /** The token ids and their positions, both i64 `[tokens]`. */
  readonly ids: string;
  readonly positions: string;
  readonly #onnx: OnnxBuilder;
  readonly #decoder: Decoder;
  readonly #attentionMask: string;
  readonly #repeatsLastToken: boolean;
  /** i64 `[2]`: the batch size and the number of new tokens. */
  readonly #size: string;
  /** The same two numbers, counting the repeated token too. */
  readonly #computedSize: string;
  readonly #masks = new Map<number | null, string>();

  /**
   * With `repeatsLastToken`, each sequence's last token is computed twice, and the copy is dropped from the cache and
   * the logits. ONNX Runtime sums a product of a single row in another order than one of several rows, and before a
   * quantizer that difference in the last bit can flip a code. With the copy, no product has a single row.
   */
  constructor(onnx: OnnxBuilder, decoder: Decoder, repeatsLastToken: boolean) {
    this.#repeatsLastToken = repeatsLastToken;
    this.#onnx = onnx;
    this.#decoder = decoder;
    const ids = onnx.input("input_ids", "i64", [BATCH, NEW]);
    this.#attentionMask = onnx.input("attention_mask", "i64", [BATCH, TOTAL]);
    const computed = this.#withRepeat(ids, 1);
    this.ids = onnx.reshape(computed, [-1]);
    const positions = onnx.input("position_ids", "i64", [BATCH, NEW]);
    this.positions = onnx.reshape(this.#withRepeat(positions, 1), [-1]);
    this.#size = onnx.op("Shape", [ids]);
    this.#computedSize = onnx.op("Shape", [computed]);
  }

  /** Makes `logits` `[tokens, vocabulary]` the model's output. */
  finish(logits: string): void {
    const { vocabulary } = this.#decoder;
    const published = this.#withoutRepeat(this.#bySequence(logits, [vocabulary]), 1);
    this.#onnx.output("logits", published, "f32", [BATCH, NEW, vocabulary]);
  }

  /** Computes RoPE's `cos` and `sin`, both `[tokens, pairs]`, from the positions. */
  ropeTables({ frequencies, amplitude, long }: Rope): Record<string, string> {
    const onnx = this.#onnx;
    const vector = (values: readonly number[]): string =>
      onnx.constant({ data: Float32Array.from(values), shape: [values.length] });
    const positions = onnx.op("Cast", [onnx.reshape(this.positions, [-1, 1])], { to: ELEMENT.f32 });
    let chosen = vector(frequencies);
    if (long) {
      const isShort = onnx.op("Less", [onnx.op("ReduceMax", [positions]), onnx.scalar(long.after)]);
      chosen = onnx.op("Where", [isShort, chosen, vector(long.frequencies)]);
    }
    const angles = onnx.op("Mul", [positions, chosen]);
    const table = (type: string): string => onnx.op("Mul", [onnx.op(type, [angles]), onnx.scalar(amplitude)]);
    return { cos: table("Cos"), sin: table("Sin") };
  }

  /** Computes the factor `[tokens, 1, 1]` on the queries from the positions. */
  queryScales({ beta, step }: NonNullable<Decoder["queryScaling"]>): string {
    const onnx = this.#onnx;
    const positions = onnx.op("Cast", [onnx.reshape(this.positions, [-1, 1, 1])], { to: ELEMENT.f32 });
    const steps = onnx.op("Floor", [onnx.op("Div", [positions, onnx.scalar(step)])]);
    const logarithm = onnx.op("Log", [onnx.op("Add", [steps, onnx.scalar(1)])]);
    return onnx.op("Add", [onnx.op("Mul", [logarithm, onnx.scalar(beta)]), onnx.scalar(1)]);
  }

  /** Adds a layer's attention for `q` `[tokens, heads, size]`. The new `k` and `v` are appended to its cache. */
  attend(layer: number, [q, k, v]: readonly string[]): string {
    const onnx = this.#onnx;
    const { heads, kvHeads, headSize, scale, window } = attentionIn(sitesOf(this.#decoder, layer))!.producer;
    const swap = (x: string): string => onnx.op("Transpose", [x], { perm: [0, 2, 1, 3] });
    const byHead = (x: string, count: number): string => swap(this.#bySequence(x, [count, headSize]));
    const appendToCache = (name: "key" | "value", x: string): string => {
      const past = onnx.input(`past_key_values.${layer}.${name}`, "f32", [BATCH, kvHeads, PAST, headSize]);
      const present = onnx.op("Concat", [past, this.#withoutRepeat(byHead(x, kvHeads), 2)], { axis: 2 });
      onnx.output(`present.${layer}.${name}`, present, "f32", [BATCH, kvHeads, TOTAL, headSize]);
      return present;
    };
    const keys = appendToCache("key", k);
    const values = appendToCache("value", v);
    // The query heads that share a KV head are stacked as rows, so K and V are never repeated. In ONNX's Reshape, a
    // length of 0 keeps the input's length on that axis.
    const regroup = (x: string, count: number): string => onnx.reshape(x, [0, count, -1, 0]);
    const scores = onnx.op("MatMul", [
      regroup(onnx.op("Mul", [byHead(q, heads), onnx.scalar(scale)]), kvHeads),
      onnx.op("Transpose", [keys], { perm: [0, 1, 3, 2] }),
    ]);
    const weights = onnx.op("Softmax", [onnx.op("Add", [regroup(scores, heads), this.#mask(window)])]);
    const attended = regroup(onnx.op("MatMul", [regroup(weights, kvHeads), values]), heads);
    return onnx.reshape(swap(attended), [-1, heads, headSize]);
  }

  /** Reshapes `[tokens, …rest]` to `[batch, new, …rest]`. */
  #bySequence(x: string, rest: readonly number[]): string {
    const onnx = this.#onnx;
    return onnx.op("Reshape", [x, onnx.op("Concat", [this.#computedSize, onnx.integers(rest)], { axis: 0 })]);
  }

  #withRepeat(x: string, axis: number): string {
    return this.#repeatsLastToken ? this.#onnx.op("Concat", [x, this.#onnx.slice(x, axis, -1, END)], { axis }) : x;
  }

  #withoutRepeat(x: string, axis: number): string {
    return this.#repeatsLastToken ? this.#onnx.slice(x, axis, 0, -1) : x;
  }

  /** Gives the additive mask `[batch, 1, new, total]`, which hides padding, later keys and keys beyond the window. */
  #mask(window: number | null): string {
    if (this.#masks.has(window)) return this.#masks.get(window)!;
    const onnx = this.#onnx;
    const integer = (value: number): string => onnx.constant({ data: BigInt64Array.of(BigInt(value)), shape: [] });
    const total = onnx.op("Gather", [onnx.op("Shape", [this.#attentionMask]), integer(1)]);
    const past = onnx.op("Sub", [total, onnx.op("Gather", [this.#size, integer(1)])]);
    const positionsFrom = (start: string): string => onnx.op("Range", [start, total, integer(1)]);
    const queryPositions = onnx.reshape(this.#withRepeat(positionsFrom(past), 0), [-1, 1]);
    const distance = onnx.op("Sub", [queryPositions, positionsFrom(integer(0))]);
    const attentionMask = onnx.op("Unsqueeze", [this.#attentionMask, onnx.integers([1, 2])]);
    const isToken = onnx.op("Greater", [attentionMask, integer(0)]);
    let visible = onnx.op("And", [isToken, onnx.op("Greater", [distance, integer(-1)])]);
    if (window !== null) visible = onnx.op("And", [visible, onnx.op("Less", [distance, integer(window)])]);
    this.#masks.set(window, onnx.op("Where", [visible, onnx.scalar(0), onnx.scalar(MASKED)]));
    return this.#masks.get(window)!;
  }
}
