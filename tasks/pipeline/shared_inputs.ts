/** Lets several runs share what is slow to open, such as a model, a tokenizer, a tokenized text or a device. */

/** The inputs that have been opened so far. Disposing it closes them. */
export class SharedInputs implements AsyncDisposable {
  readonly #byKey = new Map<string, Promise<unknown>>();
  readonly #resources = new AsyncDisposableStack();

  /** Gives what `read` gave when it was first called for this `key`, which must list all that the result depends on. */
  read<Value>(key: readonly unknown[], read: () => Value | Promise<Value>): Promise<Value> {
    return this.#byKey.getOrInsertComputed(JSON.stringify(key), async () => await read()) as Promise<Value>;
  }

  /** Like `read`, for something that must be closed. */
  open<Value extends Disposable | AsyncDisposable>(
    key: readonly unknown[],
    open: () => Promise<Value>,
  ): Promise<Value> {
    return this.read(key, async () => this.#resources.use(await open()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#resources.disposeAsync();
  }
}
