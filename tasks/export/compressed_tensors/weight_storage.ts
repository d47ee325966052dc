/** What differs between the checkpoints with integer weights and those with floats. */
import type { FloatType } from "../../../models/decoder.ts";
import type { LinearModule } from "../../../models/families/layout.ts";
import type { CheckpointModel, StoredTensor } from "../checkpoint_model.ts";
import type { Entry } from "../weight_files.ts";

/** How one module is quantized. Each part is the library's `QuantizationArgs`. */
export interface ModuleSettings {
  readonly weights: object;
  readonly input_activations: object | null;
}

/** How a run's quantized layers are described and stored. */
export interface WeightStorage {
  /** The library's name for the way in which the weights are packed. */
  readonly packing: string;
  settingsOf(module: LinearModule): ModuleSettings;
  /** The tensors of a quantized layer, in a checkpoint of this float type. */
  entryOf(model: CheckpointModel, weight: StoredTensor, dtype: FloatType): Entry;
  /** Sentences for the card. */
  readonly notes: readonly string[];
}
