import { InputError } from "../../base/errors.ts";
import type { Options } from "./schema.ts";

/** A served format does not go with another option, or with the model. A command adds the flags that work instead. */
export class GridRefusal extends InputError {
  /** `fault` is a sentence without its full stop. `fix` would mend it, and an undefined option in it is left out. */
  constructor(readonly fault: string, readonly fix?: Partial<Options>) {
    super(`${fault}.`);
  }
}
