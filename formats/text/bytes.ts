import { createReadStream } from "node:fs";
import { createGunzip } from "node:zlib";
import { InputError, messageOf } from "../../base/errors.ts";
import { InputFile } from "../file_io.ts";
import { GZIP_ALLOWANCE, MAX_GZIP_RATIO } from "./limits.ts";

const CHUNK_BYTES = 1 << 16;

/** Whether a file is gzip. Its first bytes decide, because browsers unpack files and keep their names. */
export async function isGzip(path: string): Promise<boolean> {
  using file = await InputFile.open(path);
  const [first, second] = file.read(0, Math.min(2, file.size));
  return first === 0x1f && second === 0x8b;
}

/** Streams the bytes of a file, decompressed if it is gzip. */
export async function* readBytes(path: string): AsyncIterable<Uint8Array> {
  const gunzip = await isGzip(path) ? createGunzip({ chunkSize: CHUNK_BYTES }) : undefined;
  const file = createReadStream(path, { highWaterMark: CHUNK_BYTES });
  if (gunzip) file.on("error", (error) => gunzip.destroy(error)).pipe(gunzip);
  let size = 0;
  try {
    for await (const chunk of gunzip ?? file) {
      size += chunk.length;
      if (size > GZIP_ALLOWANCE + MAX_GZIP_RATIO * file.bytesRead) {
        throw new InputError(
          `${path} expands to over ${MAX_GZIP_RATIO} times its size, which text does not. If it is sound, unpack it.`,
        );
      }
      yield chunk;
    }
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(`${path} is damaged or cut short (${messageOf(error)}). Get a new copy.`);
  } finally {
    if (!file.closed) await new Promise<void>((resolve) => file.once("close", () => resolve()).destroy());
  }
}
