import type { NdArray } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import type { Tensors } from "../../kernels/tensor.ts";
import { uploadAll } from "../../kernels/transfer.ts";
import { initialRotation } from "../../models/rotations/names.ts";
import type { Attention } from "../../models/sites.ts";
import { rotationTransform } from "../../models/transforms/rotation_transform.ts";
import type { Run } from "../run.ts";
import { shortlistSize } from "./artifact.ts";
import { DeviceSearch } from "./device_search.ts";
import { HostSearch } from "./host_search.ts";
import { discardDirections } from "./probe.ts";
import type { Search, SearchState } from "./search.ts";

/** Makes the searches of one capture, of the kind that suits the back end, and owns their random directions. */
export class SearchFactory implements Disposable {
  readonly #run: Run;
  /** The probe's directions, by their label and width. All R2 searches with the same head size share theirs. */
  readonly #directions = new Map<string, NdArray>();

  constructor(run: Run) {
    this.#run = run;
  }

  /** Starts the search for R1, which sees the activations of all blocks, or continues it from a saved state. */
  forR1(saved?: SearchState): Search {
    const { decoder } = this.#run.model;
    return this.#start(this.#directionsFor("r1 directions", decoder.hidden), shortlistSize(decoder), saved);
  }

  /** Starts the search for one block's R2, whose budget is the number of heads. */
  forR2({ headSize, heads }: Attention): Search {
    return this.#start(this.#directionsFor("r2 directions", headSize), heads);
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
    for (const directions of this.#directions.values()) discardDirections(directions);
  }

  #start(directions: NdArray, shortlistSize: number, saved?: SearchState): Search {
    const { backend } = this.#run;
    return backend.capabilities.slowReadBacks
      ? new DeviceSearch(backend, directions, shortlistSize, saved)
      : new HostSearch(backend, directions, shortlistSize, saved);
  }

  /** Gives Gaussian directions `[count, width]`, drawn from the random stream with that label. */
  #directionsFor(label: string, width: number): NdArray {
    const { seed, thinquant } = this.#run.recipe;
    return this.#directions.getOrInsertComputed(`${label} ${width}`, () => ({
      data: new Random(seed, label).normals(thinquant.directions * width),
      shape: [thinquant.directions, width],
    }));
  }
}
