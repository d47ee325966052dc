/** Plans a run from its model's config alone, for estimates. No weight, tokenizer or text is read. */
import { SELF, splitReferences } from "../../formats/text/references.ts";
import { parseTasks } from "../../formats/zero_shot/sources.ts";
import { describeDrafter } from "../../models/checkpoint/drafter.ts";
import type { Config } from "../../models/config.ts";
import type { FloatType } from "../../models/decoder.ts";
import { tensorSources } from "../../models/families/layout.ts";
import { textConfig } from "../../models/families/nested.ts";
import { describeConfig } from "../../models/families/registry.ts";
import type { Openings } from "../../stages/capture/own_text/openings.ts";
import { importedRotationsKey } from "../../stages/keys.ts";
import type { Text } from "../../stages/run.ts";
import type { Step } from "../../workflow/graph.ts";
import { DEFAULT_TEXT, fitToModel, recipeOf, type RunWithOptions } from "../options/recipe.ts";
import type { CompleteOptions } from "../options/schema.ts";
import { sharesOf } from "./calibration.ts";
import { type Plan, planSteps, type Target } from "./plan.ts";

/** The assumed number of tokens in a text that has not been read. It is about that of WikiText-2's test set. */
export const ASSUMED_TEXT_TOKENS = 300_000;

/** A plan whose steps cannot be run. Its run has no back end, and its model cannot be read. */
export interface ConfigPlan extends Plan {
  readonly run: RunWithOptions;
  /** What the tokenizer takes of a GGUF file, if it has been read. */
  readonly tokenizerBytes?: number;
}

/**
 * Plans the steps up to `target`, with placeholders for the weights and the texts. `tokenizerBytes` is as in
 * `Attachments`.
 */
export async function planFromConfig(
  resolved: CompleteOptions,
  config: Config,
  target: Target,
  tokenizerBytes?: number,
): Promise<ConfigPlan> {
  const { decoder, layout } = describeConfig(config);
  const options = fitToModel(resolved, decoder);
  const { seqLen, samples } = options;
  const shapes = new Map([...tensorSources(decoder, layout)].map(([name, { shape }]) => [name, shape]));
  const model = { decoder, dtype: floatTypeIn(config), shapes };
  const recipe = recipeOf(options, decoder);
  const run = { options, recipe, model, modelHash: options.model } as unknown as RunWithOptions;

  const placeholderText = (role: string, name: string, windows: number): Text => ({
    name,
    hash: `${role} ${name} ${windows} ${seqLen}`,
    tokens: { data: new Int32Array(), shape: [windows, seqLen] },
    bos: false,
    textSha256: "",
  });
  const evalWindowsOf = (name: string): number =>
    options.evalWindows ??
      (name === DEFAULT_TEXT.name ? DEFAULT_TEXT.evalWindows : Math.ceil(ASSUMED_TEXT_TOKENS / seqLen));
  const references = await splitReferences(options.calibration);
  const tasks = options.tasks === null ? [] : parseTasks(options.tasks);
  const sources = {
    calibration: sharesOf(samples, references.length).map((windows, i) =>
      references[i] === SELF
        ? { windows, openings: { hash: SELF } as Openings }
        : placeholderText("calibration", references[i], windows)
    ),
    evaluation: [...new Set(options.eval)].map((name) => placeholderText("evaluation", name, evalWindowsOf(name))),
    tasks: tasks.map(({ name }) => ({ name, items: [], normalized: false, hash: name })),
    imported: options.rotations === null ? undefined : importedRotationsKey(options.rotations) as Step,
    tokenizerBytes,
    drafter: describeDrafter(config),
  };
  return { ...planSteps(run, sources, target), run, tokenizerBytes };
}

/** The type that a config gives for its weights. As in transformers, that is f32 if it gives none. */
function floatTypeIn(config: Config): FloatType {
  const { dtype, torch_dtype } = { ...config, ...textConfig(config) };
  const name = dtype ?? torch_dtype;
  if (name === "bfloat16") return "bf16";
  return name === "float16" ? "f16" : "f32";
}
