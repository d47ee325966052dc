/** A fault in what the user gave us: a flag, a file or a model. The command line prints its message and exits 2. */
export class InputError extends Error {
  override readonly name: string = "InputError";
}

/** A failure with a known cause other than the input, such as a full disk or a lost GPU. The command line exits 1. */
export class RunError extends Error {
  override readonly name: string = "RunError";
}

/** The message of whatever was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The error for activations that hold NaN or infinity. */
export function nonFiniteError(label: string): InputError {
  return new InputError(`The activations at ${label} hold NaN or infinity: the model overflows f32 on this text.`);
}

/** Gives the original error. If a `using` block's cleanup throws too, JavaScript wraps both in a SuppressedError. */
export function firstFailure(thrown: unknown): unknown {
  return thrown instanceof SuppressedError ? firstFailure(thrown.suppressed) : thrown;
}
