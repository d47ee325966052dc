/** Type allocation: chooses a type for each tensor, so that a number of bytes gives the least loss. */
import { sumOf } from "../../base/array.ts";
import { RunError } from "../../base/errors.ts";
import { expertPrefix } from "../sites.ts";

/**
 * The name of each quantized tensor's type, by the tensor's name. All experts of a block share the entry
 * `blocks.N.expert.LINEAR.weight`, which has no expert's number.
 */
export type TypesByTensor = Readonly<Record<string, string>>;

/** For each tensor, named as in `TypesByTensor`, what each type that was tried on it adds to the KL divergence. */
export type Losses = Readonly<Record<string, Partial<Record<string, number>>>>;

/** A type that a tensor of a file could have, with the tensor's size in that type. */
export interface TypeChoice {
  /** The model's tensors that the file's tensor holds. A fused tensor and a tied table hold several. */
  readonly tensors: readonly string[];
  readonly type: string;
  readonly bytes: number;
}

/** Gives the name of a tensor's type, or undefined if the tensor is not quantized. */
export function typeOf(types: TypesByTensor, tensor: string): string | undefined {
  return types[tensor.replace(/expert\.\d+\./, expertPrefix())];
}

/** Gives the loss of a choice. Throws a `RunError` if it was not measured. */
export function lossOf({ tensors, type }: TypeChoice, losses: Losses): number {
  return sumOf(tensors, (tensor) => {
    const loss = losses[tensor]?.[type];
    if (typeof loss === "number") return loss;
    throw new RunError(`No loss was measured for ${tensor} as ${type}, so the tensors' types cannot be chosen.`);
  });
}

/**
 * Takes one choice from each list of `candidates`, such that they take at most `budget` bytes in all. Each list must
 * start with its smallest choice. All tensors start there, and the upgrade that saves the most loss per byte is made
 * again and again, until none fits.
 */
export function allocateTypes(
  candidates: readonly (readonly TypeChoice[])[],
  losses: Losses,
  budget: number,
): TypeChoice[] {
  const measured = candidates.map((choices) => choices.map((choice) => ({ choice, loss: lossOf(choice, losses) })));
  const chosen = measured.map((choices) => choices[0]);
  let freeBytes = budget - sumOf(chosen, ({ choice }) => choice.bytes);
  if (freeBytes < 0) {
    throw new RangeError(`Cannot fit into ${budget} bytes: the smallest types take ${-freeBytes} more`);
  }
  while (true) {
    const upgrade = bestUpgrade(measured, chosen, freeBytes);
    if (!upgrade) return chosen.map(({ choice }) => choice);
    chosen[upgrade.tensor] = upgrade.to;
    freeBytes -= upgrade.addedBytes;
  }
}

interface MeasuredChoice {
  readonly choice: TypeChoice;
  readonly loss: number;
}

interface Upgrade {
  /** An index into the lists of candidates. */
  readonly tensor: number;
  readonly to: MeasuredChoice;
  readonly addedBytes: number;
  readonly savingPerByte: number;
}

function bestUpgrade(
  candidates: readonly (readonly MeasuredChoice[])[],
  chosen: readonly MeasuredChoice[],
  freeBytes: number,
): Upgrade | undefined {
  let best: Upgrade | undefined;
  for (const [tensor, from] of chosen.entries()) {
    for (const to of candidates[tensor]) {
      const addedBytes = to.choice.bytes - from.choice.bytes;
      if (addedBytes <= 0 || addedBytes > freeBytes) continue;
      const savingPerByte = (from.loss - to.loss) / addedBytes;
      if (!best || savingPerByte > best.savingPerByte) best = { tensor, to, addedBytes, savingPerByte };
    }
  }
  return best;
}
