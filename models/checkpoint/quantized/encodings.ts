/** Recognizes quantized weights by the names and types of their tensors, and says how each is put together. */
import { sizeOf } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import type { SafetensorsFile, TensorInfo } from "../../../formats/safetensors.ts";
import { quote } from "../../config.ts";
import type { QuantizationConfig } from "./config.ts";
import { BYTE_LEVELS, E2M1_LEVELS, integerLevels } from "./levels.ts";

/** A tensor of a checkpoint, and the file that holds it. */
export interface StoredTensor extends TensorInfo {
  readonly name: string;
  readonly file: SafetensorsFile;
}

/**
 * How a matrix, or a stack of experts' matrices, is stored. Each of its numbers is
 * (level − zero point) · scale / global scale + bias, without the parts that it lacks.
 */
export interface Encoding {
  /** The name and the shape that the weight has in an unquantized checkpoint. */
  readonly name: string;
  readonly shape: readonly number[];
  /** The name of the number format, such as `fp8` or `int4`. */
  readonly format: string;
  /** Each row starts on a new byte, and is a little-endian stream of bits with its first code lowest. */
  readonly codes: StoredTensor;
  /** The number that each code stands for. Their count gives the bits of a code. */
  readonly levels: Float32Array;
  /** One for each block of a matrix. A block may be a group within a row, a row, or the whole matrix. */
  readonly scales: StoredTensor;
  /** The type of scales that are stored as plain bytes. The default is E8M0. */
  readonly byteScales?: "F8_E4M3";
  /** One for each matrix, or one for the whole stack. */
  readonly globalScale?: StoredTensor;
  /** One for each scale. In I32 they are packed like the codes, but down the columns. */
  readonly zeroPoints?: StoredTensor;
  /** One for each scale. */
  readonly biases?: StoredTensor;
  /** The group of each column, if GPTQ has formed the groups in the order of the activations. */
  readonly groupIndices?: StoredTensor;
  /** Whether each matrix is `[out, in]` in every family, because the format's blocks must run along the inputs. */
  readonly isNeverTransposed?: true;
}

/** The open file that holds each tensor, by the tensor's name. */
type Files = ReadonlyMap<string, SafetensorsFile>;

/** The bits of MLX's integers. */
const MLX_BITS = [2, 3, 4, 5, 6, 8];

/** A block of MXFP4 has this many codes. */
const MX_BLOCK = 32;

/** Gives the error for a quantized weight whose tensors do not fit together. */
export function undecodable({ name, file }: StoredTensor, cause: string): InputError {
  return new InputError(
    `Tensor ${quote(name)} in ${file.path} cannot be decoded: ${cause}. Use a complete, unmodified checkpoint with ` +
      "its own config, or the original in f32, f16 or bf16.",
  );
}

/** Finds every quantized weight that can be decoded. A tensor of any other kind is left for the caller to refuse. */
export async function findEncodings(files: Files, config?: QuantizationConfig): Promise<Encoding[]> {
  const encodings: Encoding[] = [];
  for (const name of files.keys()) {
    const encoding = await encodingOf(find(files, name)!, files, config);
    if (!encoding) continue;
    const needsZeroPoints = config?.hasZeroPoints && encoding.format.startsWith("int");
    if (needsZeroPoints) findRequired(files, `${encoding.name}_zero_point`, encoding.codes);
    encodings.push(encoding);
  }
  return encodings;
}

/** Gives the encoding of which `codes` holds the codes, or undefined if it is another sort of tensor. */
async function encodingOf(
  codes: StoredTensor,
  files: Files,
  config?: QuantizationConfig,
): Promise<Encoding | undefined> {
  const { name, dtype, shape } = codes;
  if (shape.length < 2) return undefined;
  if (name.endsWith("_packed") && dtype === "I32") return await packedIntegers(codes, files, config?.integerBits ?? []);
  if (name.endsWith("_packed") && dtype === "U8") return packedFloats(codes, files);
  if (/[._]blocks$/.test(name) && dtype === "U8") return mxfp4Blocks(codes, files);
  if (name.endsWith(".weight") && dtype === "U32" && config?.mlxSettingsOf) {
    return mlxWeight(codes, files, config.mlxSettingsOf);
  }
  const isScale = /[._]scale(s|_inv)?$|_zero_point$/.test(name);
  if (isScale) return undefined;
  if (dtype === "F8_E4M3" || dtype === "F8_E5M2") return bytes(codes, files, "fp8", BYTE_LEVELS[dtype]);
  if (dtype === "I8" && config?.method === "compressed-tensors") {
    const bits = config.integerBits?.length === 1 ? config.integerBits[0] : 8;
    return bytes(codes, files, `int${bits}`, BYTE_LEVELS.I8);
  }
  return undefined;
}

function find(files: Files, name: string): StoredTensor | undefined {
  const file = files.get(name);
  return file && { ...file.tensors.get(name)!, name, file };
}

/** Finds a tensor without which the `codes` cannot be decoded. */
function findRequired(files: Files, name: string, codes: StoredTensor): StoredTensor {
  const tensor = find(files, name);
  if (!tensor) throw undecodable(codes, `it has the type ${codes.dtype}, and ${quote(name)} is missing`);
  return tensor;
}

/** The scales, zero points and groups that compressed-tensors stores beside the weight of this name. */
function scalingOf(
  name: string,
  files: Files,
  codes: StoredTensor,
): Pick<Encoding, "scales" | "globalScale" | "zeroPoints" | "groupIndices"> {
  return {
    // Despite its name, the `scale_inv` of DeepSeek's FP8 multiplies the levels like any other scale.
    scales: find(files, `${name}_scale_inv`) ?? findRequired(files, `${name}_scale`, codes),
    globalScale: find(files, `${name}_global_scale`),
    zeroPoints: find(files, `${name}_zero_point`),
    groupIndices: find(files, `${name}_g_idx`),
  };
}

/** A weight with a byte for each code, under its own name. */
function bytes(codes: StoredTensor, files: Files, format: string, levels: Float32Array): Encoding {
  const { name, shape } = codes;
  return { name, shape, format, codes, levels, ...scalingOf(name, files, codes) };
}

/** NVFP4 or MXFP4 as compressed-tensors stores them. */
function packedFloats(codes: StoredTensor, files: Files): Encoding {
  const name = codes.name.replace(/_packed$/, "");
  const scaling = scalingOf(name, files, codes);
  const isNvfp4 = scaling.scales.dtype === "F8_E4M3";
  if (isNvfp4) findRequired(files, `${name}_global_scale`, codes);
  const shape = codes.shape.with(-1, 2 * codes.shape.at(-1)!);
  return { name, shape, format: isNvfp4 ? "nvfp4" : "mxfp4", codes, levels: E2M1_LEVELS, ...scaling };
}

/** Integers that compressed-tensors has packed into I32. Of the config's `integerBits`, one must fill the rows. */
async function packedIntegers(codes: StoredTensor, files: Files, integerBits: readonly number[]): Promise<Encoding> {
  const name = codes.name.replace(/_packed$/, "");
  const storedShape = findRequired(files, `${name}_shape`, codes);
  if (sizeOf(storedShape.shape) > codes.shape.length) throw undecodable(storedShape, "it is not a shape");
  const columns = Number((await storedShape.file.read(storedShape.name)).data.at(-1));
  const words = codes.shape.at(-1)!;
  const fitting = integerBits.filter((bits) => bits >= 1 && bits <= 8 && Math.ceil(columns * bits / 32) === words);
  if (fitting.length !== 1) {
    const cause = `its rows hold ${columns} codes in ${words} words, and config.json gives num_bits [${integerBits}]`;
    throw undecodable(codes, cause);
  }
  const [bits] = fitting;
  const levels = integerLevels(bits, -(2 ** (bits - 1)));
  const shape = codes.shape.with(-1, columns);
  return { name, shape, format: `int${bits}`, codes, levels, ...scalingOf(name, files, codes) };
}

/** MXFP4 as `X_blocks` `[…, out, in / 32, 16]` and `X_scales` `[…, out, in / 32]`. */
function mxfp4Blocks(codes: StoredTensor, files: Files): Encoding {
  if (codes.shape.length < 3 || codes.shape.at(-1) !== MX_BLOCK / 2) {
    throw undecodable(codes, `its shape [${codes.shape}] is not that of blocks of ${MX_BLOCK} codes`);
  }
  const scales = findRequired(files, codes.name.replace(/blocks$/, "scales"), codes);
  const shape = [...codes.shape.slice(0, -2), codes.shape.at(-2)! * MX_BLOCK];
  const stem = codes.name.replace(/.blocks$/, "");
  // A stack of experts is a parameter of its own, whereas a single matrix is the `weight` of a module.
  const name = shape.length > 2 || stem.endsWith(".weight") ? stem : `${stem}.weight`;
  return { name, shape, format: "mxfp4", codes, levels: E2M1_LEVELS, scales, isNeverTransposed: true };
}

/** A module that MLX has quantized. The size of its groups gives the width of a row, and that gives the bits. */
function mlxWeight(
  codes: StoredTensor,
  files: Files,
  settingsOf: NonNullable<QuantizationConfig["mlxSettingsOf"]>,
): Encoding {
  const module = codes.name.replace(/\.weight$/, "");
  const { mode, groupSize } = settingsOf(module);
  const scales = findRequired(files, `${module}.scales`, codes);
  const columns = (scales.shape.at(-1) ?? 1) * groupSize;
  const bits = 32 * codes.shape.at(-1)! / columns;
  const floatLevels = mode === "mxfp8" ? BYTE_LEVELS.F8_E4M3 : E2M1_LEVELS;
  if (mode === "affine" ? !MLX_BITS.includes(bits) : 2 ** bits !== floatLevels.length) {
    throw undecodable(codes, `with the groups of ${groupSize} in config.json, its ${mode} codes have ${bits} bits`);
  }
  const weight = { name: codes.name, shape: codes.shape.with(-1, columns), codes, scales };
  if (mode === "affine") {
    const biases = findRequired(files, `${module}.biases`, codes);
    return { ...weight, format: `int${bits}`, levels: integerLevels(bits, 0), biases };
  }
  return { ...weight, format: mode, levels: floatLevels, byteScales: mode === "nvfp4" ? "F8_E4M3" : undefined };
}

/** The stored tensors that decoding a weight reads. */
export function partsOf({ codes, scales, globalScale, zeroPoints, biases, groupIndices }: Encoding): StoredTensor[] {
  return [codes, scales, globalScale, zeroPoints, biases, groupIndices].filter((part) => part !== undefined);
}
