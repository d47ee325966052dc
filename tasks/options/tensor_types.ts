/** Reads `--size`, `--bits-per-weight` and `--tensor-type`, which say what a file's tensors' types must meet. */
import { sumOf } from "../../base/array.ts";
import { InputError, messageOf } from "../../base/errors.ts";
import type { Decoder } from "../../models/decoder.ts";
import { bytesIn } from "../../models/grids/block_type.ts";
import { SERVED_FORMATS, servedFormat } from "../../models/grids/served.ts";
import type { ServedFormat, TensorTypes } from "../../models/grids/served/format.ts";
import { type Pin, pinOf } from "../../models/grids/served/tensor_types.ts";
import type { ServedWeights } from "../../stages/recipe.ts";
import { fileSizeBytes } from "./fields.ts";
import { GridRefusal } from "./grid_refusal.ts";
import { SIZED_PRESET } from "./presets.ts";
import { type CompleteOptions, flagOf } from "./schema.ts";

const TYPE_OPTIONS = ["size", "bitsPerWeight", "tensorType"] as const;

/** Throws an `InputError` if these options ask for types where there is no choice of them, or contradict each other. */
export function checkTypeOptions(options: CompleteOptions): void {
  const { size, bitsPerWeight, weights, grid, bits } = options;
  const given = TYPE_OPTIONS.find((name) => options[name] !== null);
  if (!given) return;
  if (!servedFormat(grid)?.tensorTypes || !/^w[2-8]/.test(bits)) {
    const fault = `${flagOf(given)} needs a format whose tensors have types of their own, ` +
      `and --grid ${grid} at --bits ${bits} is none`;
    throw new GridRefusal(fault, { preset: SIZED_PRESET });
  }
  if (size !== null && bitsPerWeight !== null) {
    throw new InputError("--size and --bits-per-weight both set the file's size. Give only one of them.");
  }
  if (given !== "tensorType" && weights === "rtn") {
    const fault = `${flagOf(given)} chooses types by losses that --weights rtn does not measure`;
    throw new GridRefusal(fault, { weights: "auto" });
  }
}

/** The limit that the options put on the file's size. */
export function sizeLimitOf({ size, bitsPerWeight }: CompleteOptions): ServedWeights["sizeLimit"] {
  if (size !== null) return { bytes: fileSizeBytes(size)! };
  return bitsPerWeight === null ? null : { bitsPerWeight };
}

/**
 * Gives a run with a size the named format that is nearest to it, among those of the same writer. That format's bits
 * decide the method of rounding, and consumers show its name as the file's type.
 */
export function withNearestFormat(options: CompleteOptions, decoder: Decoder): CompleteOptions {
  const limit = sizeLimitOf(options);
  if (!limit) return options;
  const writer = servedFormat(options.grid)!.writer.name;
  const distanceOf = ({ tensorTypes }: ServedFormat): number => {
    const tensors = tensorTypes!.tensors(decoder);
    const weights = sumOf(tensors, ({ rows, width }) => rows * width);
    const bytes = sumOf(tensors, ({ rows, width, type }) => bytesIn(type, rows * width));
    return Math.abs(bytes - ("bytes" in limit ? limit.bytes : limit.bitsPerWeight * weights / 8));
  };
  const [nearest] = SERVED_FORMATS
    .filter((format) => format.writer.name === writer && format.tensorTypes?.allows)
    .map((format) => ({ format, distance: distanceOf(format) }))
    .sort((a, b) => a.distance - b.distance);
  return { ...options, grid: nearest.format.name, bits: options.bits.replace(/^w\d+/, nearest.format.bits) };
}

/** Parses `--tensor-type`. Throws an `InputError` for a pin that would do nothing, or whose type does not fit. */
export function pinsOf({ tensorType }: CompleteOptions, tensorTypes: TensorTypes, decoder: Decoder): Pin[] {
  if (tensorType === null) return [];
  const tensors = tensorTypes.tensors(decoder);
  const pins = tensorType.map((text) => parsePin(text, tensorTypes));
  for (const [i, pin] of pins.entries()) {
    const pinned = tensors.filter((tensor) => pinOf(pins, tensor) === pin);
    if (pinned.length === 0) {
      const names = new Set(tensors.flatMap(({ labels }) => labels).map((label) => label.replace(/\.\d+\./, ".N.")));
      const cause = tensors.some((tensor) => pinOf([pin], tensor))
        ? "matches only tensors that an earlier --tensor-type has taken"
        : `matches no quantized tensor. Their names are ${[...names].join(", ")}`;
      throw pinError(tensorType[i], cause);
    }
    const { blockSize } = tensorTypes.named(pin.type);
    const unfit = pinned.find(({ width }) => width % blockSize !== 0);
    if (unfit) {
      const fitting = tensorTypes.types.filter((type) => unfit.width % type.blockSize === 0).map(({ name }) => name);
      throw pinError(
        tensorType[i],
        `has blocks of ${blockSize} weights, which do not make up the rows of ${unfit.width} in ${unfit.labels[0]}. ` +
          `The types that fit are ${fitting.join(", ")}`,
      );
    }
  }
  return pins;
}

function parsePin(text: string, { types }: TensorTypes): Pin {
  const pattern = text.slice(0, text.lastIndexOf("="));
  const type = text.slice(pattern.length + 1).toUpperCase();
  const names = types.map(({ name }) => name);
  if (!names.includes(type)) throw pinError(text, `must end in one of the types ${names.join(", ")}`);
  try {
    new RegExp(pattern);
  } catch (error) {
    throw pinError(text, `does not start with a regular expression (${messageOf(error)})`);
  }
  return { pattern, type };
}

function pinError(text: string, cause: string): InputError {
  return new InputError(`--tensor-type ${JSON.stringify(text)} ${cause}.`);
}
