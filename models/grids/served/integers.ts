/** What the integer formats for vLLM, such as w4a4, have in common. */
import { parseBits } from "../../../formats/bits.ts";
import { SymmetricGrid } from "../symmetric_grid.ts";
import type { CompressedTensorsSettings } from "./compressed_tensors.ts";
import {
  CLIPPING_OPTIONS,
  INTEGER_GRID_OPTIONS,
  SERVED_PRESET,
  type ServedFormat,
  type ServedIntegers,
} from "./format.ts";

/** A format with symmetric integer weights and, if its name says so, symmetric dynamic activations. */
interface IntegerFormatDescription<Name extends string> extends ServedIntegers {
  /** The name is also the value of `--bits`. */
  readonly name: Name;
  /** The options in which its preset differs from `INTEGER_PRESET`. */
  readonly preset?: ServedFormat["preset"];
}

/** How R1 and R2 are learned if the user adds `--rotation thinquant`. */
const LEARNING = { normMeans: true, iterate: "checked", directions: 2048 };

/** Without `online`, a user who adds `--rotation` would get R3 and R4 too, which vLLM cannot run. */
const INTEGER_PRESET = { ...SERVED_PRESET, online: "none", tuning: "integer", scales: "bf16", ...LEARNING };

/** Makes the record of an integer format. */
export function integerFormat<const Name extends string>(
  { name, preset, ...integers }: IntegerFormatDescription<Name>,
): ServedFormat<Name> {
  const writer: CompressedTensorsSettings = { name: "compressed-tensors" };
  const hasGroups = integers.groupSizes.length > 0;
  return {
    name,
    bits: name,
    preset: { ...INTEGER_PRESET, ...preset },
    grid: new SymmetricGrid(parseBits(name).weights!, integers.groupSizes.at(0) ?? null),
    integers,
    fixedOptions: [...hasGroups ? ["asymmetricWeights"] : INTEGER_GRID_OPTIONS, ...CLIPPING_OPTIONS],
    refusalOf: () => undefined,
    writer,
  };
}
