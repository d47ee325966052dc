import type { NdArray } from "../base/array.ts";
import type { Model } from "./decoder.ts";
import type { QuantizedWeight } from "./grids/grid.ts";
import type { TypesByTensor } from "./grids/allocation.ts";
import type { Scheme } from "./scheme.ts";
import type { WeightsAhead } from "./weights_ahead.ts";

/** The quantized weights of one block or one expert, by the name of the linear layer. */
export type QuantizedBlock = Record<string, QuantizedWeight>;

/** All that is needed to run a model, whether it is quantized or not. */
export interface Network {
  readonly model: Model;
  /** The quantizers that are applied to activations and to the KV cache at inference. */
  readonly scheme: Scheme;
  /** Where `loadBlock` finds unquantized weights that were loaded ahead of time, and announces the next block's. */
  readonly weightsAhead?: WeightsAhead;
  /**
   * Reads the quantized weights that replace the model's, and is absent if no weight is quantized. It returns the
   * layers of one `expert` if that is given, and otherwise the block's layers without those of its experts.
   */
  readonly quantized?: (layer: number, expert?: number) => Promise<QuantizedBlock>;
  /**
   * Present if each tensor was allocated one of ggml's types. The tensors outside the blocks' linear layers, such as
   * the embeddings and the head, are then quantized too, and `model.read` returns their dequantized values.
   */
  readonly typeAllocation?: {
    readonly types: TypesByTensor;
    /** Reads such a tensor, or rows `[start, end)` of it, packed into ggml's blocks. */
    blocks(name: string, rows?: readonly [number, number]): Promise<NdArray<Uint8Array>>;
  };
}
