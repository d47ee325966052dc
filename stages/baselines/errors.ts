/** The errors that DartQuant, SpinQuant and OmniQuant share. */
import { InputError } from "../../base/errors.ts";
import { unusualParts } from "../../models/parts.ts";
import type { Run } from "../run.ts";

/** Throws an `InputError` if the run asks for a baseline whose published recipe does not cover a part of the model. */
export function refuseUnsupportedBaseline({ model, recipe }: Run): void {
  const trainsRotations = recipe.rotation === "dartquant" || recipe.rotation === "spinquant";
  if (!trainsRotations && recipe.rounding.method !== "omniquant") return;
  const flag = trainsRotations ? `--rotation ${recipe.rotation}` : "--weights omniquant";
  const [part] = unusualParts(model.decoder);
  if (part) throw new InputError(`${flag} is not written for ${part}, which ${model.decoder.family} has.`);
}

/** The error for a training whose loss or parameters are not finite. It tells the user which flags to lower. */
export function divergenceError(whatWasTrained: string, learningRateFlags: string): InputError {
  return new InputError(`The training of ${whatWasTrained} diverged. Lower ${learningRateFlags}.`);
}
