/** The size of ONNX Runtime's one pool of threads, which the back ends and the f64 products of a process share. */

let threads = navigator.hardwareConcurrency;
let claims = 0;

/** The number of threads that the pool should have. */
export function poolThreads(): number {
  return threads;
}

/**
 * Sets the size of the pool, and keeps it fixed until the result is disposed. While an earlier claim is alive, its size
 * stays in force. The result's `threads` is the actual size.
 */
export function claimThreads(requested: number): Disposable & { readonly threads: number } {
  if (claims === 0) threads = requested;
  claims++;
  const claim = new DisposableStack();
  claim.defer(() => {
    claims--;
  });
  return { threads, [Symbol.dispose]: () => claim.dispose() };
}
