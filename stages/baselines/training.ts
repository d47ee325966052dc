/** What the three trained baselines share. */
import { InputError } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Loan, Tensor } from "../../kernels/tensor.ts";
import { unusualParts } from "../../models/parts.ts";
import type { Run } from "../run.ts";

/** Refuses a baseline for a model with parts that its published recipe does not cover. */
export function refuseUnknownBlocks({ model: { decoder }, recipe: { rotation, rounding } }: Run): void {
  const trainsRotations = rotation === "dartquant" || rotation === "spinquant";
  if (!trainsRotations && rounding.method !== "omniquant") return;
  const flag = trainsRotations ? `--rotation ${rotation}` : "--weights omniquant";
  const [part] = unusualParts(decoder);
  if (part) throw new InputError(`${flag} is not written for ${part}, which ${decoder.family} has.`);
}

/** Keeps tensors under a name and an index, in memory or not. `put` takes the tensor over. */
export interface TensorStore {
  put(name: string, index: number, tensor: Tensor): Promise<void>;
  get(name: string, index: number): Promise<Loan>;
}

/** Named sums over a batch, which stay on the device. */
export class Sums implements Disposable {
  tensors: Record<string, Tensor> = {};

  /** The sums with `parts` added, for a graph to return. */
  plus(graph: Graph, parts: Record<string, Operand>): Record<string, Operand> {
    return mapValues<string, Operand, Operand>(
      parts,
      (part, name) => (name in this.tensors ? graph.add(this.tensors[name], part) : part),
    );
  }

  /** Takes over what that graph returned. */
  replace(tensors: Record<string, Tensor>): void {
    this[Symbol.dispose]();
    this.tensors = { ...tensors };
  }

  [Symbol.dispose](): void {
    for (const tensor of Object.values(this.tensors)) tensor[Symbol.dispose]();
  }
}

/** The error for a training run whose numbers are no longer finite. */
export function diverged(subject: string, flags: string): InputError {
  return new InputError(`The training of ${subject} diverged. Lower ${flags}.`);
}
