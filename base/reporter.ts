/** One piece of long work whose size is known. Disposing it ends its display. */
export interface Progress extends Disposable {
  /** Marks `amount` more units as done (one by default). */
  advance(amount?: number): void;
}

/** Receives the library's progress, notes and warnings. The library never prints by itself. */
export interface Reporter {
  /** Starts a progress display. `done` units were finished by an earlier run and do not count toward the speed. */
  progress(label: string, total: number, options?: { done?: number; unit?: "bytes" }): Progress;
  info(message: string): void;
  warn(message: string): void;
}

/** A reporter that says nothing. */
export const silent: Reporter = {
  progress: (): Progress => ({ advance(): void {}, [Symbol.dispose](): void {} }),
  info(): void {},
  warn(): void {},
};
