import assert from "node:assert/strict";
import { RunError } from "../../base/errors.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor } from "../../kernels/tensor.ts";

/** Shows the arguments of each call of a method to `see`, until disposed. */
// deno-lint-ignore no-explicit-any
export function spy(target: any, method: string, see: (...args: any[]) => void): Disposable {
  const original = target[method];
  target[method] = function (...args: unknown[]) {
    see(...args);
    return original.apply(this, args);
  };
  return {
    [Symbol.dispose]() {
      target[method] = original;
    },
  };
}

export function double(backend: Backend, x: Tensor) {
  return backend.run((g) => ({ y: g.add(x, x) }));
}

export function failsWith(cause: RegExp) {
  return (error: Error) => {
    assert(error instanceof RunError, String(error));
    assert.match(error.message, cause);
    assert.match(error.message, /Finished work is kept.*--device cpu/);
    return true;
  };
}
