/**
 * Finds weight files whose download never finished. Some tools reserve a file's whole size first, so the file looks
 * complete, and holds zeros wherever no data has arrived.
 */
import { sizeOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { SafetensorsFile } from "../../formats/safetensors.ts";
import { quote } from "../config.ts";
import { type Decoder, linearTensor } from "../decoder.ts";
import type { TensorSource } from "../families/layout.ts";
import { DecodedTensor } from "./quantized/decoded_tensor.ts";
import type { TensorFiles } from "./reader.ts";

/** Zeros are looked for in pieces of this many bytes. The first piece nearly always shows that a tensor has data. */
const PIECE_BYTES = 2 ** 16;

/** A row of a sparse weight may end in this many zero bytes, which are four f32. */
const SPARSE_ROW_END_BYTES = 16;

/** One of a model's tensors in its file. For a quantized weight, it is the tensor with the codes. */
interface Stored {
  readonly name: string;
  readonly file: SafetensorsFile;
  /** Whether no working model has only zeros in it. */
  readonly isNeverZero: boolean;
  /** The block that it belongs to, if any. */
  readonly block?: string;
}

/** Refuses a checkpoint in which a file ends in zeros, or in which a whole block is zero. */
export function refuseUnfinished(
  decoder: Decoder,
  sources: ReadonlyMap<string, TensorSource>,
  fileOf: TensorFiles,
): void {
  const tensors = Array.from(sources, ([name, source]): Stored => {
    const file = fileOf.get(source.name)!;
    const stored = file instanceof DecodedTensor ? file.encoding.codes : { ...source, file: file as SafetensorsFile };
    return {
      name: stored.name,
      file: stored.file,
      isNeverZero: isNeverZero(decoder, name, source),
      block: /^blocks\.\d+\./.exec(name)?.[0],
    };
  });
  for (const [file, tensorsInFile] of Map.groupBy(tensors, ({ file }) => file)) refuseZerosAtEnd(file, tensorsInFile);

  // A download over several connections leaves gaps in the middle of a file.
  const blockTensors = tensors.filter(({ block, isNeverZero }) => block && isNeverZero);
  for (const members of Map.groupBy(blockTensors, ({ block }) => block).values()) {
    const isZero = members.every(({ file, name }) => dataLength(file, name) === 0);
    if (isZero) throw unfinished(members[0], "in the rest of that block");
  }
}

/**
 * Biases may be zero, and so may gains that are stored less 1. So may the layers that write into the residual stream,
 * which start as zeros in a block that was added to a trained model.
 */
function isNeverZero(decoder: Decoder, name: string, { offset }: TensorSource): boolean {
  if (name === "embedding" || name === "head.weight") return true;
  if (name.endsWith(".gain")) return !offset;
  const layer = linearTensor(decoder, name);
  return layer?.part === "weight" && layer.site.producer.kind === "norm";
}

/** Goes back from a file's end to its last data, and refuses the zeros on the way unless a model could have them. */
function refuseZerosAtEnd(file: SafetensorsFile, tensors: readonly Stored[]): void {
  const neverZero = new Set(tensors.filter(({ isNeverZero }) => isNeverZero).map(({ name }) => name));
  const lastFirst = [...file.tensors.keys()].sort((a, b) => file.spanOf(b)[0] - file.spanOf(a)[0]);
  for (const name of lastFirst) {
    const dataBytes = dataLength(file, name);
    const isCutShort = dataBytes === 0 ? neverZero.has(name) : breaksOffInRow(file, name, dataBytes);
    if (isCutShort) throw unfinished({ file, name }, "from there to its end");
    if (dataBytes > 0) return;
  }
}

/** Whether a matrix's data stops in the middle of a row, before rows of zeros. Padding would start on a new row. */
function breaksOffInRow(file: SafetensorsFile, name: string, dataBytes: number): boolean {
  const [, length] = file.spanOf(name);
  const rowBytes = length / sizeOf(file.tensors.get(name)!.shape.slice(0, -1));
  const zeroBytes = length - dataBytes;
  return zeroBytes > rowBytes && zeroBytes % rowBytes > SPARSE_ROW_END_BYTES;
}

/** The number of a tensor's bytes up to the last one that is not zero. */
function dataLength(file: SafetensorsFile, name: string): number {
  const [, length] = file.spanOf(name);
  for (let end = length; end > 0; end -= PIECE_BYTES) {
    const start = Math.max(0, end - PIECE_BYTES);
    const last = file.readBytes(name, [start, end]).findLastIndex((byte) => byte !== 0);
    if (last >= 0) return start + last + 1;
  }
  return 0;
}

function unfinished({ name, file }: Pick<Stored, "name" | "file">, extent: string): InputError {
  return new InputError(
    `${file.path} holds only zeros in ${quote(name)} and ${extent}, which is the sign of an unfinished download or ` +
      "copy. Delete the file, and download or copy it again.",
  );
}
