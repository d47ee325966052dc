/** Puts a command line through the checks that the command itself would make, without any of its work. */
import { InputError } from "../../base/errors.ts";
import { silent } from "../../base/reporter.ts";
import { statOf } from "../../formats/hub/repository.ts";
import { loadTokenizer, type Tokenizer } from "../../formats/tokenizer.ts";
import { type Checkpoint, describeCheckpoint, openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { type ModelFiles, openModelFiles } from "../../models/checkpoint/model_files.ts";
import type { Config } from "../../models/config.ts";
import type { Decoder } from "../../models/decoder.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { Options } from "../options/schema.ts";
import { sizeLimitOf } from "../options/tensor_types.ts";
import { type ConfigPlan, planFromConfig } from "../pipeline/config_plan.ts";
import { tokenizerBytesOf } from "../pipeline/file_size.ts";
import type { CommandFlags, CommandLine, PlannedRun } from "./format.ts";
import { type LadderOptions, requestsOf } from "./request.ts";
import { readSourceCard } from "./source_card.ts";
import { WRITERS } from "./writers.ts";

/** A model whose weights are on this machine, and its tokenizer. */
export interface LocalModel {
  readonly repository: ModelFiles;
  readonly tokenizer: Tokenizer;
}

/** What the writers look at, besides the run. */
type WriterInputs = Pick<PlannedRun, "checkpoint" | "repository" | "tokenizer" | "source">;

/** Tries command lines on one model. Disposing it closes the model's weights. */
export class Trials implements Disposable {
  readonly decoder: Decoder;
  readonly #config: Config;
  /** Absent if the weights would have to be downloaded. */
  readonly #inputs?: WriterInputs;

  private constructor({ decoder, config }: Pick<Checkpoint, "decoder" | "config">, inputs?: WriterInputs) {
    this.decoder = decoder;
    this.#config = config;
    this.#inputs = inputs;
  }

  /** Opens the trials for a model that a run has opened already. */
  static async on({ repository, tokenizer }: LocalModel): Promise<Trials> {
    const source = await readSourceCard(repository, silent);
    const checkpoint = await openCheckpoint(repository);
    return new Trials(checkpoint, { checkpoint, repository, tokenizer, source });
  }

  /**
   * Opens the trials for the model that some options name. No weight is downloaded for the sake of advice, so the
   * writers are asked about a model on the hub only if this machine `hasWeights` already.
   */
  static async forOptions(given: Partial<Options>, { hasWeights = false } = {}): Promise<Trials> {
    const repository = await openModelFiles(await resolveOptions(given), { reporter: silent });
    const isLocal = hasWeights || await statOf((repository.base ?? repository).name) !== undefined;
    if (!isLocal) return new Trials(await describeCheckpoint(repository, silent));
    return await Trials.on({ repository, tokenizer: await loadTokenizer(repository) });
  }

  /** Plans the run of some options, or gives the `InputError` with which `pipeline` would refuse them. */
  async plan(options: Partial<Options>): Promise<ConfigPlan | InputError> {
    return await this.#plan(options).catch(asInputError);
  }

  /** Gives the `InputError` with which a command would refuse these flags, or undefined if it would start its work. */
  async refusalOf(verb: CommandLine["verb"], flags: CommandFlags): Promise<InputError | undefined> {
    const outcome = await (verb === "export" ? this.#checkExport(flags) : this.#plan(flags)).catch(asInputError);
    return outcome instanceof InputError ? outcome : undefined;
  }

  [Symbol.dispose](): void {
    this.#inputs?.checkpoint[Symbol.dispose]();
  }

  async #plan(options: Partial<Options>): Promise<ConfigPlan> {
    const resolved = await resolveOptions(options);
    const tokenizer = sizeLimitOf(resolved) ? this.#inputs?.tokenizer : undefined;
    const tokenizerBytes = tokenizer && await tokenizerBytesOf(tokenizer, this.decoder);
    return await planFromConfig(resolved, this.#config, "eval", tokenizerBytes);
  }

  async #checkExport(flags: CommandFlags): Promise<void> {
    for (const { options, format, publishing } of await requestsOf(flags as Partial<LadderOptions>)) {
      const plan = await this.#plan(options);
      if (!this.#inputs) continue;
      await WRITERS[format].writerFor({
        ...this.#inputs,
        ...publishing,
        run: { ...plan.run, model: this.#inputs.checkpoint, reporter: silent },
        scores: plan.scores,
        rotated: plan.stages.complete !== undefined,
      });
    }
  }
}

function asInputError(error: unknown): InputError {
  if (error instanceof InputError) return error;
  throw error;
}
