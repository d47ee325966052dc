/**
 * Finds the flags that get a refused command past its refusal. Every candidate is put through the command's own checks,
 * so a fix that is printed never leads to another refusal.
 */
import { InputError } from "../../base/errors.ts";
import { shellCommand } from "../../base/shell.ts";
import { parseBits } from "../../formats/bits.ts";
import { SERVED_FORMATS, servedFormat } from "../../models/grids/served.ts";
import { flagsOf } from "../cli/command_line.ts";
import { GridRefusal } from "../options/grid_refusal.ts";
import { resolveOptions } from "../options/resolve.ts";
import { type CompleteOptions, flagOf, type Options } from "../options/schema.ts";
import { type CommandFlags, type CommandLine, FormatRefusal, type Obstacle } from "./format.ts";
import { withImpliedOptions } from "./implied_options.ts";
import { changesToPreset, METHOD_OPTIONS, mostAccurateFirst, SIZE_OPTIONS } from "./preset_changes.ts";
import { type LocalModel, Trials } from "./trials.ts";
import { EXPORT_FORMATS, type ExportFormat, WRITERS } from "./writers.ts";

/** Removing some obstacles can uncover others, which are looked for this many times. */
const MAX_ROUNDS = 3;

/** The bits that are suggested for the weights of a run that quantizes none. */
const USUAL_BITS = 4;

/** The formats that hold a quantized model, with those that most users serve first. */
const MODEL_FORMATS: readonly ExportFormat[] = [
  ...new Set<ExportFormat>(["gguf", "compressed-tensors", ...EXPORT_FORMATS]),
].filter((format) => format !== "rotations" && !WRITERS[format].isUnquantized);

/**
 * Throws the error with which a command refused its flags. If it is the refusal of a grid or of a format, it then
 * names the flags that work. `model` is given if the command had opened it.
 */
export async function rethrowWithFixes(error: unknown, command: CommandLine, model?: LocalModel): Promise<never> {
  if (!(error instanceof FormatRefusal || error instanceof GridRefusal)) throw error;
  using trials = model ? await Trials.on(model) : await Trials.forOptions(command.run);
  const search = await FixSearch.start(trials, command);
  const obstacles = obstaclesIn(error);
  const removable = await search.removableTogether(obstacles);
  const alternatives = await search.alternatives({ mayChangeBoth: removable === undefined });
  const lines = (removable ?? obstacles).map(({ cause, fix }) => {
    const fixes = new Set([...(removable ? [fix!] : []), ...alternatives].map(spelled));
    return fixes.size > 0 ? `${cause}: use ${[...fixes].join(", or ")}.` : `${cause}.`;
  });
  if (error instanceof GridRefusal) throw new InputError(lines.join("\n"));
  if (!removable && alternatives.length === 0) lines.push("No other format or preset can hold this model either.");
  throw new InputError([error.headline, ...lines].join("\n- "));
}

function obstaclesIn(error: FormatRefusal | GridRefusal): readonly Obstacle[] {
  return error instanceof FormatRefusal ? error.obstacles : [{ cause: error.fault, fix: error.fix }];
}

/** Spells changes as the flags to add, and then those to leave out. */
function spelled(changes: CommandFlags): string {
  const removed = Object.entries(changes).filter(([, value]) => value === undefined).map(([name]) => flagOf(name));
  const added = shellCommand(flagsOf(changes));
  if (removed.length === 0) return added;
  return added === "" ? `no ${removed.join(" or ")}` : `${added} without ${removed.join(" or ")}`;
}

/** Looks for changes to one command line under which the command starts its work. */
export class FixSearch {
  private constructor(private trials: Trials, private command: CommandLine, private resolved: CompleteOptions) {}

  static async start(trials: Trials, command: CommandLine): Promise<FixSearch> {
    return new FixSearch(trials, command, await resolveOptions(command.run));
  }

  /** Gives the obstacles, with any that lie behind them, if their own fixes together make the command work. */
  async removableTogether(obstacles: readonly Obstacle[]): Promise<Obstacle[] | undefined> {
    const found = await this.#withWholeFixes(obstacles);
    for (let round = 0; round < MAX_ROUNDS && found.every(({ fix }) => fix !== undefined); round++) {
      const changed = Object.assign({ ...this.command.flags }, ...found.map(({ fix }) => fix));
      const refusal = await this.trials.refusalOf(this.command.verb, changed);
      if (refusal === undefined) return found;
      if (!(refusal instanceof FormatRefusal || refusal instanceof GridRefusal)) return undefined;
      found.push(...await this.#withWholeFixes(obstaclesIn(refusal)));
    }
    return undefined;
  }

  /**
   * Gives another preset for the same format, and another format for the same run, as far as they work. If neither
   * does, and it `mayChangeBoth`, it gives another preset in another format.
   */
  async alternatives({ mayChangeBoth }: { mayChangeBoth: boolean }): Promise<CommandFlags[]> {
    const format = this.command.flags.format ?? this.#impliedFormat();
    // Whoever asks for the rotations has no use for a model.
    if (format === "rotations") return [];
    const preset = await this.presetFor([format]);
    const isOtherPreset = mayChangeBoth || preset?.preset !== this.resolved.preset;
    const found = [isOtherPreset ? preset : undefined, await this.otherFormat()].filter((fix) => fix !== undefined);
    if (found.length > 0 || !mayChangeBoth) return found;
    const both = await this.presetFor();
    return both ? [both] : [];
  }

  /** Gives the change to the first format that holds the run as it is. */
  async otherFormat(): Promise<CommandFlags | undefined> {
    if (this.command.verb !== "export") return undefined;
    // A served format has one writer. A writer that implies options would make it another run.
    const implied = this.#impliedFormat();
    const formats = implied
      ? [implied]
      : MODEL_FORMATS.filter((format) => withImpliedOptions(format, this.command.flags) === this.command.flags);
    for (const format of formats.filter((format) => format !== this.command.flags.format)) {
      const changes = this.#toFormat(format);
      if (await this.#works(changes)) return changes;
    }
    return undefined;
  }

  /** Gives the changes to a preset of about the run's bits that one of the `formats` holds. */
  async presetFor(formats: readonly (string | undefined)[] = MODEL_FORMATS): Promise<CommandFlags | undefined> {
    for (const format of MODEL_FORMATS.filter((format) => formats.includes(format))) {
      for (const target of this.#presetsFor(format)) {
        const toPreset = await changesToPreset(this.command.run, target, METHOD_OPTIONS, this.trials.decoder);
        const namesFormat = this.command.verb === "export" &&
          format !== (this.command.flags.format ?? writerOf(target.preset));
        const changes = { ...toPreset, ...(namesFormat && this.#toFormat(format)) };
        if (await this.#works(changes)) return await this.#withFewestRemovals(changes);
      }
    }
    return undefined;
  }

  /** Completes each fix that names a preset, which the user's own `--grid` and `--bits` would override. */
  #withWholeFixes(obstacles: readonly Obstacle[]): Promise<Obstacle[]> {
    return Array.fromAsync(obstacles, async ({ cause, fix }) => {
      if (fix?.preset === undefined) return { cause, fix };
      return { cause, fix: await changesToPreset(this.command.run, fix, ["grid", "bits"], this.trials.decoder) };
    });
  }

  /** Of the user's flags that some changes leave out, keeps those that do not stand in the way. */
  async #withFewestRemovals(changes: CommandFlags): Promise<CommandFlags> {
    let fewest = changes;
    for (const name of METHOD_OPTIONS) {
      const isRemoved = name in changes && changes[name] === undefined;
      if (!isRemoved || SIZE_OPTIONS.includes(name)) continue;
      const { [name]: _removal, ...keeping } = fewest;
      if (await this.#works(keeping)) fewest = keeping;
    }
    return fewest;
  }

  /** The presets to try for a format: its own with the nearest bits, and `portable`, which has plain integers. */
  #presetsFor(format: ExportFormat): Partial<Options>[] {
    const { weights = USUAL_BITS, activations } = parseBits(this.resolved.bits);
    const distance = (bits: string): number => Math.abs((parseBits(bits).weights ?? Infinity) - weights);
    const activationDistance = (bits: string): number =>
      Math.abs((parseBits(bits).activations ?? 16) - (activations ?? 16));
    const own = SERVED_FORMATS.filter(({ writer }) => writer.name === format);
    const [nearest] = mostAccurateFirst(own).sort((a, b) =>
      distance(a.bits) - distance(b.bits) || activationDistance(a.bits) - activationDistance(b.bits)
    );
    // If the user gave `--bits`, it would override the preset's.
    const bitsFlag = (bits: string, isImplied: boolean): Partial<Options> =>
      isImplied && this.command.flags.bits === undefined ? {} : { bits };
    const portable = { preset: "portable", ...bitsFlag(`w${weights}`, weights === USUAL_BITS) };
    if (!nearest) return [portable];
    const served = { preset: nearest.name, ...bitsFlag(nearest.bits, true) };
    const addsActivations = !activations && parseBits(nearest.bits).activations !== undefined;
    return addsActivations ? [portable, served] : [served, portable];
  }

  #impliedFormat(): ExportFormat | undefined {
    return writerOf(this.resolved.grid);
  }

  /** Only a GGUF file can be split. */
  #toFormat(format: ExportFormat): CommandFlags {
    return this.command.flags.splitSize !== undefined && format !== "gguf"
      ? { format, splitSize: undefined }
      : { format };
  }

  async #works(changes: CommandFlags): Promise<boolean> {
    return await this.trials.refusalOf(this.command.verb, { ...this.command.flags, ...changes }) === undefined;
  }
}

/** The format that a served format's name implies. */
function writerOf(name: string | undefined): ExportFormat | undefined {
  return servedFormat(name)?.writer.name as ExportFormat | undefined;
}
