/** What all of llama.cpp's file types, such as q4_k_m, have in common. */
import { sumOf } from "../../../base/array.ts";
import { type Decoder, sitesByBlock } from "../../decoder.ts";
import { sitesProducedBy, withExpertSites } from "../../sites.ts";
import { bytesIn } from "../block_type.ts";
import { ggmlType } from "../ggml.ts";
import { type GgmlType, LARGE_BLOCK, SMALL_BLOCK } from "../ggml/type.ts";
import { Q4_K } from "../ggml/types/q4_k.ts";
import { allocateTypes, type Losses, lossOf, type TypeChoice, type TypesByTensor, typesFor } from "../allocation.ts";
import {
  INTEGER_GRID_OPTIONS,
  refusalOfWidths,
  SERVED_PRESET,
  type ServedFormat,
  type TensorTypes,
  type WriterSettings,
} from "./format.ts";
import { type FileTensor, layerInputTensors, mainTensors, type TypeRules } from "./llama_cpp.ts";

/** What the GGUF writer must know of a format. */
export interface GgufSettings extends WriterSettings {
  readonly name: "gguf";
  /** The file's value in llama.cpp's `enum llama_ftype`, which it stores as `general.file_type`. */
  readonly fileType: number;
}

/** One of llama.cpp's file types. */
interface FileTypeDescription<Name extends string> extends TypeRules {
  readonly name: Name;
  readonly bits: string;
  readonly fileType: number;
  /**
   * The smallest type that a tensor may get when types are allocated by measured losses, usually the one below the main
   * type. Without it no losses are measured, and every tensor keeps llama.cpp's type.
   */
  readonly narrowestType?: GgmlType;
}

/**
 * A file should have the size that its name promises. If the allocation leaves more than this share of llama.cpp's size
 * unused, which happens when a model has few and large tensors, the file keeps llama.cpp's types.
 */
const MAX_UNUSED_SHARE = 0.015;

/** Makes the record of one of llama.cpp's file types. */
export function ggufFormat<const Name extends string>(description: FileTypeDescription<Name>): ServedFormat<Name> {
  const { name, bits, fileType, mainType } = description;
  const writer: GgufSettings = { name: "gguf", fileType };
  return {
    name,
    bits,
    preset: { ...SERVED_PRESET, tuning: "weight-only" },
    grid: mainType.grid(),
    tensorTypes: tensorTypesOf(description),
    fixedOptions: INTEGER_GRID_OPTIONS,
    refusalOf: (decoder) => refusalOfWidths(blockedWidths(decoder), SMALL_BLOCK),
    writer,
  };
}

/** The widths that must be whole blocks: the inputs of all quantized layers, and the heads that llama.cpp reorders. */
function blockedWidths(decoder: Decoder): number[] {
  const sites = sitesByBlock(decoder).flat();
  const widths = withExpertSites(sites).map(({ width }) => width);
  widths.push(...sitesProducedBy("delta", sites).map(({ producer }) => producer.headSize));
  if (decoder.layerInputs) widths.push(decoder.layerInputs.width);
  return widths;
}

function tensorTypesOf(description: FileTypeDescription<string>): TensorTypes {
  const { mainType, narrowestType } = description;
  const withLayerInputs = (decoder: Decoder, choices: readonly TypeChoice[]): TypesByTensor => {
    const all = [...choices, ...layerInputTensors(decoder, description).map(standardChoice)];
    return Object.fromEntries(all.flatMap(({ tensors, type }) => tensors.map((tensor) => [tensor, type])));
  };
  const tensorTypes: TensorTypes = {
    standard: (decoder) => withLayerInputs(decoder, mainTensors(decoder, description).map(standardChoice)),
    named: ggmlType,
  };
  if (narrowestType) {
    tensorTypes.measured = (decoder, losses, mixesFourBitTypes = false) => {
      const candidatesFor = (width: number): GgmlType[] =>
        candidateTypes(width, narrowestType, mixesFourBitTypes ? undefined : fourBitTypeOf(mainType));
      return withLayerInputs(decoder, reallocate(mainTensors(decoder, description), losses, candidatesFor));
    };
  }
  return tensorTypes;
}

function choiceOf({ names, rows, width }: FileTensor, type: GgmlType): TypeChoice {
  return { tensors: names, type: type.name, bytes: bytesIn(type, rows * width) };
}

function standardChoice(tensor: FileTensor): TypeChoice {
  return choiceOf(tensor, tensor.type);
}

/** Spends the bytes of llama.cpp's types anew. Its types are kept if that does not lower the loss or fill the size. */
function reallocate(tensors: FileTensor[], losses: Losses, candidatesFor: (width: number) => GgmlType[]): TypeChoice[] {
  const totalBytes = (choices: TypeChoice[]): number => sumOf(choices, ({ bytes }) => bytes);
  const totalLoss = (choices: TypeChoice[]): number => sumOf(choices, (choice) => lossOf(choice, losses));
  const standard = tensors.map(standardChoice);
  const budget = totalBytes(standard);
  const candidates = tensors.map((tensor) => candidatesFor(tensor.width).map((type) => choiceOf(tensor, type)));
  const allocated = allocateTypes(candidates, losses, budget);
  const lowersLoss = totalLoss(allocated) < totalLoss(standard);
  const fillsSize = budget - totalBytes(allocated) <= MAX_UNUSED_SHARE * budget;
  return lowersLoss && fillsSize ? allocated : standard;
}

/** The types that a file may give to rows of this width, by rising size. It may be held to `onlyFourBitType`. */
function candidateTypes(width: number, narrowestType: GgmlType, onlyFourBitType?: GgmlType): GgmlType[] {
  const types = typesFor(width).map(ggmlType).filter((type) => bytesIn(type, 1) >= bytesIn(narrowestType, 1));
  if (width % LARGE_BLOCK !== 0 || !onlyFourBitType) return types;
  return types.filter((type) => !hasFourBits(type) || type === onlyFourBitType);
}

/** The 4-bit type that a file's name implies. */
function fourBitTypeOf(mainType: GgmlType): GgmlType {
  return hasFourBits(mainType) ? mainType : Q4_K;
}

function hasFourBits(type: GgmlType): boolean {
  return type.grid().bits === 4;
}
