/** What all of llama.cpp's file types, such as q4_k_m, have in common. */
import { sizeOf, sumOf } from "../../../base/array.ts";
import { roundTo } from "../../../formats/floats.ts";
import { type Decoder, sitesByBlock } from "../../decoder.ts";
import { arrangementOf } from "../../families/gguf_arrangement.ts";
import { linearShapes, withExpertSites } from "../../sites.ts";
import { typeOf } from "../allocation.ts";
import { type BlockType, bytesIn } from "../block_type.ts";
import { GGML_TYPES, ggmlType } from "../ggml.ts";
import { type GgmlType, LARGE_BLOCK, SMALL_BLOCK } from "../ggml/type.ts";
import { Q4_K } from "../ggml/types/q4_k.ts";
import { transposedWidths } from "../transposed_heads.ts";
import {
  INTEGER_GRID_OPTIONS,
  type ModelInFile,
  refusalOfWidths,
  SERVED_PRESET,
  type ServedFormat,
  type TensorTypes,
  type WriterSettings,
} from "./format.ts";
import { layerInputTensors, mainTensors, type TypeRules } from "./llama_cpp.ts";
import { standardTypes } from "./tensor_types.ts";

/** What the GGUF writer must know of a format. */
export interface GgufSettings extends WriterSettings {
  readonly name: "gguf";
  /** The file's value in llama.cpp's `enum llama_ftype`, which it stores as `general.file_type`. */
  readonly fileType: number;
  /** In a format that quantizes nothing, the type of the matrices. */
  readonly floatType?: "f16" | "bf16";
}

/** One of llama.cpp's file types. */
interface FileTypeDescription<Name extends string> extends TypeRules {
  readonly name: Name;
  readonly bits: string;
  readonly fileType: number;
  /**
   * The smallest type that a tensor may get when types are allocated by measured losses, usually the one below the main
   * type. Types with a codebook are slower on some processors, so a file has them only if this type has one. Without it,
   * every tensor keeps llama.cpp's type.
   */
  readonly narrowestType?: GgmlType;
  /** The options in which its preset differs from those of the other file types. */
  readonly preset?: ServedFormat["preset"];
}

/** A tensor's name, shape, type and position take less than this, together with the padding after its data. */
const BYTES_PER_TENSOR = 120;
/** The metadata other than the tokenizer's takes less than this, together with the factors of RoPE. */
const METADATA_BYTES = 4096;

/** Makes the record of one of llama.cpp's file types. */
export function ggufFormat<const Name extends string>(description: FileTypeDescription<Name>): ServedFormat<Name> {
  const { name, bits, fileType, mainType, preset } = description;
  const writer: GgufSettings = { name: "gguf", fileType };
  return {
    name,
    bits,
    preset: { ...SERVED_PRESET, tuning: "weight-only", ...preset },
    grid: mainType.grid(),
    tensorTypes: tensorTypesOf(description),
    fixedOptions: INTEGER_GRID_OPTIONS,
    refusalOf: (decoder) => refusalOfWidths(blockedWidths(decoder), SMALL_BLOCK),
    writer,
  };
}

/** Makes the record of a file type that holds the original model, with its matrices in 16 bits. */
export function unquantizedGgufFormat<const Name extends "f16" | "bf16">(
  name: Name,
  fileType: number,
): ServedFormat<Name> {
  const writer: GgufSettings = { name: "gguf", fileType, floatType: name };
  const preset = { rotation: "none" };
  return { name, bits: "w16", preset, fixedOptions: INTEGER_GRID_OPTIONS, refusalOf: () => undefined, writer };
}

/** The widths that must be whole blocks: the inputs of all quantized layers, and the heads that llama.cpp reorders. */
function blockedWidths(decoder: Decoder): number[] {
  const sites = sitesByBlock(decoder).flat();
  const widths = withExpertSites(sites).map(({ width }) => width);
  for (const [layer, sitesOfBlock] of sitesByBlock(decoder).entries()) {
    for (const [linear, [, width]] of Object.entries(linearShapes(sitesOfBlock))) {
      const { columnOrder } = arrangementOf(decoder, `blocks.${layer}.${linear}.weight`);
      if (columnOrder) widths.push(width / columnOrder.length);
    }
  }
  widths.push(...transposedWidths(decoder));
  if (decoder.layerInputs) widths.push(decoder.layerInputs.width);
  return widths;
}

function tensorTypesOf(description: FileTypeDescription<string>): TensorTypes {
  const { mainType, narrowestType } = description;
  const tensorTypes: TensorTypes = {
    types: GGML_TYPES,
    named: ggmlType,
    tensors: (decoder) => [...mainTensors(decoder, description), ...layerInputTensors(decoder, description)],
    tried: typesFor,
    bytesOf: bytesIn,
    otherBytes: (model, attachedBytes) => unquantizedBytes(tensorTypes, model) + attachedBytes + METADATA_BYTES,
    storedValues: ({ dtype }, name, values) => isHalved(name) && dtype === "f32" ? roundTo("F16", values) : values,
  };
  if (!narrowestType) return tensorTypes;
  tensorTypes.allows = (type, width, mixesFourBitTypes) => {
    if (bitsOf(type) < bitsOf(narrowestType) || (hasCodebook(type) && !hasCodebook(narrowestType))) return false;
    if (mixesFourBitTypes || width % LARGE_BLOCK !== 0 || !hasFourBits(type)) return true;
    return type === (hasFourBits(mainType) ? mainType : Q4_K);
  };
  return tensorTypes;
}

/** The types that allocation may try on rows of this width, by rising size. */
function typesFor(width: number): GgmlType[] {
  const needsStandIn = width % LARGE_BLOCK !== 0;
  return GGML_TYPES.filter(({ blockSize, tried }) => width % blockSize === 0 && (tried === "always" || needsStandIn));
}

/** Whether a tensor that is not quantized has 16 bits in the file. All others have 32. */
function isHalved(name: string): boolean {
  return name === "positions" || name === "layerInputs.projection.weight";
}

/** The bytes of the tensors that are not quantized, and of the descriptions of all tensors. */
function unquantizedBytes(tensorTypes: TensorTypes, { decoder, shapes }: ModelInFile): number {
  const types = standardTypes(tensorTypes, decoder);
  const unquantized = [...shapes].filter(([name]) => !typeOf(types, name));
  const dataBytes = sumOf(unquantized, ([name, shape]) => (isHalved(name) ? 2 : 4) * sizeOf(shape));
  return dataBytes + BYTES_PER_TENSOR * (unquantized.length + Object.keys(types).length);
}

function bitsOf(type: BlockType): number {
  return 8 * bytesIn(type, 1);
}

function hasFourBits(type: BlockType): boolean {
  return type.grid().bits === 4;
}

function hasCodebook(type: BlockType): boolean {
  return type.grid().runLength !== undefined;
}
