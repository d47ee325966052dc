import type { NdArray } from "../base/array.ts";
import type { Model } from "./decoder.ts";
import type { QuantizedWeight } from "./grids/grid.ts";
import type { Types } from "./grids/mixes.ts";
import type { Scheme } from "./scheme.ts";

/** The quantized weights of one block or one expert, by the name of the linear layer. */
export type QuantizedBlock = Record<string, QuantizedWeight>;

/** All that is needed to run a model, whether it is quantized or not. */
export interface Network {
  readonly model: Model;
  /** The quantizers that are applied to activations and to the KV cache at inference. */
  readonly scheme: Scheme;
  /**
   * Reads the quantized weights that replace the model's, and is absent if no weight is quantized. It returns the
   * layers of one `expert` if that is given, and otherwise the block's layers without those of its experts.
   */
  readonly quantized?: (layer: number, expert?: number) => Promise<QuantizedBlock>;
  /**
   * Present if each tensor was allocated one of ggml's types. The tensors outside the blocks' linear layers, such as
   * the embeddings and the head, are then quantized too, and `model.read` returns their dequantized values.
   */
  readonly mix?: {
    readonly types: Types;
    /** Reads such a tensor, or rows `[start, end)` of it, packed into ggml's blocks. */
    blocks(name: string, rows?: readonly [number, number]): Promise<NdArray<Uint8Array>>;
  };
}

export { embed, embedWindows, scaledEmbedding } from "./embedding.ts";
export { sampleExpertRows } from "./expert_rows.ts";
export { expectNextBlock, expertPool, loadBlock, loadExpert, loadQuantized } from "./load_block.ts";
export { loadPositions } from "./positions.ts";
export { readGroup, readRows } from "./read_tensors.ts";
