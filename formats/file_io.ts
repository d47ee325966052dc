import { InputError, messageOf } from "../base/errors.ts";
import { libc } from "../base/libc.ts";

const LFS_SIGNATURE = "version https://git-lfs.github.com/spec/";

/** The most that one system call moves; Linux stops just short of 2 GiB and macOS refuses more. */
const MAX_TRANSFER_BYTES = 2 ** 30;

/** Linux's O_RDONLY and POSIX_FADV_WILLNEED. */
const [READ_ONLY, WILL_NEED] = [0, 3];

/** The memory of a typed array as bytes, not copied. */
export function bytesOf(data: ArrayBufferView): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** A regular file that is read by offset. Every failure is an InputError that names it. */
export class InputFile implements Disposable {
  readonly #file: Deno.FsFile;

  private constructor(readonly path: string, readonly size: number, file: Deno.FsFile) {
    this.#file = file;
  }

  /** Opens `path`. Refuses a missing file, a folder and a Git LFS pointer. */
  static async open(path: string): Promise<InputFile> {
    using cleanup = new DisposableStack();
    try {
      const info = await Deno.stat(path);
      if (!info.isFile) throw new InputError(`${path} is ${info.isDirectory ? "a folder, " : ""}not a regular file.`);
      const file = cleanup.use(new InputFile(path, info.size, await Deno.open(path)));
      if (new TextDecoder().decode(file.read(0, Math.min(file.size, LFS_SIGNATURE.length))) === LFS_SIGNATURE) {
        throw new InputError(
          `${path} is a Git LFS pointer, not the file itself. Run "git lfs pull" in its repository, or download it.`,
        );
      }
      cleanup.move();
      return file;
    } catch (error) {
      if (error instanceof InputError) throw error;
      if (error instanceof Deno.errors.NotFound) throw new InputError(`${path} does not exist.`);
      throw new InputError(`Cannot read ${path}: ${messageOf(error)}`, { cause: error });
    }
  }

  /** Refuses a file that is shorter than `size` bytes. Call it before allocating what a header asks for. */
  requireSize(size: number): void {
    if (size > this.size) throw this.#truncated(size, this.size);
  }

  /** `length` bytes from `offset`. */
  read(offset: number, length: number): Uint8Array {
    this.requireSize(offset + length);
    return this.readInto(offset, new Uint8Array(length));
  }

  /** Fills `target` from `offset`. Synchronous, so that readers who share the file cannot move each other's cursor. */
  readInto<View extends ArrayBufferView>(offset: number, target: View): View {
    const bytes = bytesOf(target);
    this.#file.seekSync(offset, Deno.SeekMode.Start);
    for (let done = 0; done < bytes.length;) {
      const count = this.#file.readSync(bytes.subarray(done, done + MAX_TRANSFER_BYTES));
      if (count === null) throw this.#truncated(offset + bytes.length, this.#file.statSync().size);
      done += count;
    }
    return target;
  }

  /** Has the system fetch some spans of the file into its cache, while this thread goes on. It never fails. */
  async readAhead(spans: readonly (readonly [offset: number, length: number])[]): Promise<void> {
    const system = libc();
    const descriptor = system?.open(new TextEncoder().encode(`${this.path}\0`), READ_ONLY) ?? -1;
    if (descriptor < 0) return;
    await Promise.all(
      spans.map((span) => system!.posix_fadvise(descriptor, BigInt(span[0]), BigInt(span[1]), WILL_NEED)),
    );
    system!.close(descriptor);
  }

  #truncated(needed: number, found: number): InputError {
    return new InputError(
      `${this.path} is truncated: it has ${found} bytes and needs at least ${needed}. Download or copy it again.`,
    );
  }

  [Symbol.dispose](): void {
    this.#file[Symbol.dispose]();
  }
}

/** Creates or empties `path` for writing. */
export function createFile(path: string): Promise<Deno.FsFile> {
  return Deno.open(path, { write: true, create: true, truncate: true });
}

/** Writes all of `data` at `offset`. Synchronous, so the caller may reuse `data` at once. */
export function writeAt(file: Deno.FsFile, offset: number, data: ArrayBufferView): void {
  const bytes = bytesOf(data);
  file.seekSync(offset, Deno.SeekMode.Start);
  for (let done = 0; done < bytes.length;) done += file.writeSync(bytes.subarray(done, done + MAX_TRANSFER_BYTES));
}
