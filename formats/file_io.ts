import { InputError, messageOf } from "../base/errors.ts";
import { libc } from "../base/libc.ts";

const LFS_SIGNATURE = "version https://git-lfs.github.com/spec/";

/** The most bytes in one read or write call. Linux stops just short of 2 GiB and macOS refuses more. */
const MAX_TRANSFER_BYTES = 2 ** 30;

/** From this size on, two threads read faster than one. */
const SHARED_READ_BYTES = 2 ** 21;

/** Linux's flags for `open` and `posix_fadvise`. */
const O_RDONLY = 0;
const POSIX_FADV_WILLNEED = 3;

/** Gives a view of a typed array's memory as bytes. */
export function bytesOf(data: ArrayBufferView): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** A regular file that is read by offset. Every failure is an InputError that names it. */
export class InputFile implements Disposable {
  readonly #file: Deno.FsFile;
  /** A large file has a second handle with a cursor of its own, which is absent while another thread reads with it. */
  #spareHandle: Deno.FsFile | undefined;
  readonly #handles = new DisposableStack();

  private constructor(readonly path: string, readonly size: number, file: Deno.FsFile) {
    this.#file = this.#handles.use(file);
  }

  /** Opens `path`. Refuses a missing file, a folder and a Git LFS pointer. */
  static async open(path: string): Promise<InputFile> {
    using cleanup = new DisposableStack();
    try {
      const info = await Deno.stat(path);
      if (!info.isFile) throw new InputError(`${path} is ${info.isDirectory ? "a folder, " : ""}not a regular file.`);
      const file = cleanup.use(new InputFile(path, info.size, await Deno.open(path)));
      const start = file.read(0, Math.min(file.size, LFS_SIGNATURE.length));
      if (new TextDecoder().decode(start) === LFS_SIGNATURE) {
        throw new InputError(
          `${path} is a Git LFS pointer, not the file itself. Run "git lfs pull" in its repository, or download it.`,
        );
      }
      if (file.size >= SHARED_READ_BYTES) file.#spareHandle = file.#handles.use(await Deno.open(path));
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

  /** Reads `length` bytes from `offset` into a new array. */
  read(offset: number, length: number): Uint8Array {
    this.requireSize(offset + length);
    return this.readInto(offset, new Uint8Array(length));
  }

  /** Fills `target` from `offset`. It is synchronous so that two readers cannot move each other's cursor. */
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

  /** Like `readInto`, but another thread reads half of a large `target`. */
  async readOnTwoThreads<View extends ArrayBufferView>(offset: number, target: View): Promise<View> {
    const bytes = bytesOf(target);
    const handle = this.#spareHandle;
    if (!handle || bytes.length < SHARED_READ_BYTES) return this.readInto(offset, target);
    this.#spareHandle = undefined;
    const middle = Math.floor(bytes.length / 2);
    handle.seekSync(offset + middle, Deno.SeekMode.Start);
    // Whatever the other thread leaves unread is read here afterwards, which also reports any failure.
    const reading = handle.read(bytes.subarray(middle, middle + MAX_TRANSFER_BYTES)).catch(() => 0);
    try {
      this.readInto(offset, bytes.subarray(0, middle));
    } finally {
      await reading;
      this.#spareHandle = handle;
    }
    const done = middle + (await reading ?? 0);
    if (done < bytes.length) this.readInto(offset + done, bytes.subarray(done));
    return target;
  }

  /** Asks the operating system to load spans of the file into its page cache in the background. It never fails. */
  async readAhead(spans: readonly (readonly [offset: number, length: number])[]): Promise<void> {
    const system = libc();
    if (!system) return;
    const descriptor = system.open(new TextEncoder().encode(`${this.path}\0`), O_RDONLY);
    if (descriptor < 0) return;
    const requests = spans.map(([offset, length]) =>
      system.posix_fadvise(descriptor, BigInt(offset), BigInt(length), POSIX_FADV_WILLNEED)
    );
    await Promise.all(requests);
    system.close(descriptor);
  }

  #truncated(neededSize: number, actualSize: number): InputError {
    return new InputError(
      `${this.path} is truncated: it has ${actualSize} bytes and needs at least ${neededSize}. ` +
        "Download or copy it again.",
    );
  }

  [Symbol.dispose](): void {
    this.#handles.dispose();
  }
}

/** Gives the first `length` bytes of a file, or all of a shorter one. */
export async function readFileStart(path: string, length: number): Promise<Uint8Array> {
  using file = await InputFile.open(path);
  return file.read(0, Math.min(length, file.size));
}

/** Creates or empties `path` for writing. */
export function createFile(path: string): Promise<Deno.FsFile> {
  return Deno.open(path, { write: true, create: true, truncate: true });
}

/** Writes all of `data` at `offset`. It is synchronous, so the caller may reuse `data` at once. */
export function writeAt(file: Deno.FsFile, offset: number, data: ArrayBufferView): void {
  const bytes = bytesOf(data);
  file.seekSync(offset, Deno.SeekMode.Start);
  let written = 0;
  while (written < bytes.length) written += file.writeSync(bytes.subarray(written, written + MAX_TRANSFER_BYTES));
}

/** Writes all of `data` at `offset` in a file that exists, on another thread. That starts before this call returns. */
export async function writeInBackground(path: string, offset: number, data: ArrayBufferView): Promise<void> {
  // With a handle of its own, no other write can move the cursor.
  using file = Deno.openSync(path, { write: true });
  file.seekSync(offset, Deno.SeekMode.Start);
  const bytes = bytesOf(data);
  let written = 0;
  while (written < bytes.length) written += await file.write(bytes.subarray(written, written + MAX_TRANSFER_BYTES));
}
