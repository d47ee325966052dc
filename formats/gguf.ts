/** Reads the header and the tensors' bytes of a GGUF model, which is one file or a set of llama.cpp's split files. */
import { resolve } from "node:path";
import { GGMLQuantizationType, gguf, parseGgufShardFilename } from "@huggingface/gguf";
import { range, sumOf } from "../base/array.ts";
import { InputError, messageOf } from "../base/errors.ts";
import { InputFile } from "./file_io.ts";

const MAGIC = "GGUF";
/** The digits of the numbers in `NAME-00001-of-00003.gguf`. */
const SPLIT_DIGITS = 5;

/** What a file's header says about one tensor. */
export interface GgufTensorInfo {
  /** The slowest axis comes first, as in PyTorch. */
  readonly shape: readonly number[];
  /** Its value in ggml's `enum ggml_type`. */
  readonly type: number;
  /** The file that holds it, and the position of its first byte there. */
  readonly path: string;
  readonly offset: number;
}

/** The headers of all files of a GGUF model. */
export interface GgufHeader {
  /** The files in their order. There are several if the model is split. */
  readonly paths: readonly string[];
  /** The size of all files together. */
  readonly bytes: number;
  readonly metadata: Readonly<Record<string, unknown>>;
  readonly tensors: ReadonlyMap<string, GgufTensorInfo>;
}

/** ggml's name for a tensor's type, such as Q4_K. */
export function ggmlTypeName(type: number): string {
  return GGMLQuantizationType[type] ?? `number ${type}`;
}

/** Reads a model's headers. `path` may name any one of its split files. Refuses a file that is missing or damaged. */
export async function readGgufHeader(path: string): Promise<GgufHeader> {
  const given = await readOneHeader(path);
  const splitCount = Number(given.metadata["split.count"] ?? 1);
  if (splitCount <= 1) return given;
  const parts = await Array.fromAsync(
    splitPaths(path, splitCount),
    (part) => part === path ? given : readOneHeader(part),
  );
  for (const [index, { paths, metadata }] of parts.entries()) {
    if (Number(metadata["split.no"]) === index && Number(metadata["split.count"]) === splitCount) continue;
    throw new InputError(`${paths[0]} is not part ${index + 1} of ${splitCount} of a split model, as its name says.`);
  }
  return {
    paths: parts.flatMap(({ paths }) => paths),
    bytes: sumOf(parts, ({ bytes }) => bytes),
    metadata: parts[0].metadata,
    tensors: new Map(parts.flatMap(({ tensors }) => [...tensors])),
  };
}

/** The paths of all `count` files of a split model, given that of one. */
function splitPaths(path: string, count: number): string[] {
  const name = parseGgufShardFilename(path);
  if (!name || Number(name.total) !== count) {
    throw new InputError(
      `${path} is one of ${count} split files, which are found by their names. Name them NAME-00001-of-` +
        `${padded(count)}.gguf and so on.`,
    );
  }
  return range(count).map((index) => `${name.prefix}-${padded(index + 1)}-of-${name.total}.gguf`);
}

function padded(number: number): string {
  return String(number).padStart(SPLIT_DIGITS, "0");
}

async function readOneHeader(path: string): Promise<GgufHeader> {
  using file = await InputFile.open(path);
  if (new TextDecoder().decode(file.read(0, Math.min(file.size, MAGIC.length))) !== MAGIC) {
    throw new InputError(`${path} is not a GGUF file.`);
  }
  // The library would fetch a path that looks like a URL, which an absolute path never does.
  const header = await gguf(resolve(path), { allowLocalFile: true }).catch((error) => {
    throw new InputError(`Cannot read the header of ${path}: ${messageOf(error)}. Download or copy it again.`);
  });
  if (!header.littleEndian) throw new InputError(`${path} is big-endian. Only little-endian GGUF files are read.`);
  // The library reads zeros beyond the end of a file.
  file.requireSize(header.tensorInfoByteRange[1]);
  const tensors = new Map<string, GgufTensorInfo>();
  for (const { name, shape, dtype, offset } of header.tensorInfos) {
    tensors.set(name, {
      shape: shape.map(Number).reverse(),
      type: dtype,
      path,
      offset: Number(header.tensorDataOffset + offset),
    });
  }
  return { paths: [path], bytes: file.size, metadata: { ...header.metadata }, tensors };
}
