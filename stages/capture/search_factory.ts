import { discard, type NdArray } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import type { Tensors } from "../../kernels/tensor.ts";
import { uploadAll } from "../../kernels/transfer.ts";
import { initialRotation } from "../../models/rotations/names.ts";
import type { Attention } from "../../models/sites.ts";
import { rotationTransform } from "../../models/transforms/rotation_transform.ts";
import type { Run } from "../run.ts";
import { shortlistSize } from "./artifact.ts";
import { type DeviceDirections, DeviceSearch, uploadDirections } from "./device_search.ts";
import { HostSearch } from "./host_search.ts";
import { discardDirections } from "./probe.ts";
import type { Search, SearchState } from "./search.ts";

/** Makes the searches of one capture, of the kind that suits the back end, and owns their random directions. */
export class SearchFactory implements Disposable {
  readonly #run: Run;
  /** The probe's directions, by their label and width. All R2 searches with the same head size share theirs. */
  readonly #onHost = new Map<string, NdArray>();
  readonly #onDevice = new Map<string, DeviceDirections>();

  constructor(run: Run) {
    this.#run = run;
  }

  /** Starts the search for R1, which sees the activations of all blocks, or continues it from a saved state. */
  forR1(saved?: SearchState): Search {
    const { decoder } = this.#run.model;
    return this.#start("r1 directions", decoder.hidden, shortlistSize(decoder), saved);
  }

  /** Starts the search for one block's R2, whose budget is the number of heads. */
  forR2({ headSize, heads }: Attention): Search {
    return this.#start("r2 directions", headSize, heads);
  }

  /**
   * Uploads a rotation's R0, which the rule `hadamard-linf` applies before it ranks activations. To save time, an int8
   * capture leaves R0 out unless it is run for that rule. The result is then empty, which is the identity transform.
   */
  uploadInitialRotation(name: string): Tensors {
    const { backend, model, recipe } = this.#run;
    if (!recipe.thinquant.ranksAfterHadamard) return uploadAll<string>(backend, {});
    return uploadAll<string>(backend, { ...rotationTransform(initialRotation(name, model.decoder, recipe.seed)) });
  }

  [Symbol.dispose](): void {
    for (const directions of this.#onHost.values()) discardDirections(directions);
    for (const directions of this.#onDevice.values()) directions[Symbol.dispose]();
  }

  #start(label: string, width: number, shortlistSize: number, saved?: SearchState): Search {
    const { backend } = this.#run;
    const key = `${label} ${width}`;
    if (!backend.capabilities.slowReadBacks) {
      const directions = this.#onHost.getOrInsertComputed(key, () => this.#drawDirections(label, width));
      return new HostSearch(backend, directions, shortlistSize, saved);
    }
    const directions = this.#onDevice.getOrInsertComputed(key, () => {
      const drawn = this.#drawDirections(label, width);
      const uploaded = uploadDirections(backend, drawn);
      discard(drawn);
      return uploaded;
    });
    return new DeviceSearch(backend, directions, shortlistSize, saved);
  }

  /** Draws Gaussian directions `[count, width]` from the random stream with that label. */
  #drawDirections(label: string, width: number): NdArray {
    const { seed, thinquant } = this.#run.recipe;
    return {
      data: new Random(seed, label).normals(thinquant.directions * width),
      shape: [thinquant.directions, width],
    };
  }
}
