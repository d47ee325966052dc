import { type NdArray, sizeOf, sumOf } from "../base/array.ts";

/** An array on a back end's device. Disposing it hands its memory back to the back end's pool. */
export interface Tensor extends Disposable {
  readonly shape: readonly number[];
  readonly dtype: "f32" | "i8";
}

/** The size of one element of each type. */
export const ELEMENT_BYTES = { f32: 4, i8: 1 } as const;

/** The tensors that a graph returned, by name. Disposing the set disposes each of them; twice does no harm. */
export type Tensors<Name extends string = string> = Record<Name, Tensor> & Disposable;

/** A borrowed tensor. Disposing it tells the owner that the borrower is done, and the owner may free or cache it. */
export interface BorrowedTensor extends Disposable {
  readonly tensor: Tensor;
}

/** Tells a tensor from an array on the host. */
export function isTensor(value: Tensor | NdArray): value is Tensor {
  return Symbol.dispose in value;
}

/** The total size of named tensors, in bytes. */
export function bytesIn(tensors: Readonly<Record<string, Tensor>>): number {
  return sumOf(Object.values(tensors), ({ shape, dtype }) => sizeOf(shape) * ELEMENT_BYTES[dtype]);
}

/** Makes named tensors disposable as one. */
export function bundle<Name extends string>(tensors: Record<Name, Tensor>): Tensors<Name> {
  const disposeAll = (): void => {
    for (const tensor of Object.values<Tensor>(tensors)) tensor[Symbol.dispose]();
  };
  return Object.defineProperty(tensors, Symbol.dispose, { value: disposeAll }) as Tensors<Name>;
}

/** Gives the function by which each of some `users` lets go of a resource. The last to do so disposes it. */
export function sharedBy<User>(users: readonly User[], resource: Disposable): (user: User) => void {
  const remaining = new Set(users);
  return (user) => {
    if (remaining.delete(user) && remaining.size === 0) resource[Symbol.dispose]();
  };
}
