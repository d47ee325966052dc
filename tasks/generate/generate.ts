import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { readGenerationConfig, unappliedSettings } from "../../formats/generation_config.ts";
import type { Network } from "../../models/network.ts";
import { openNetwork } from "../../stages/gptq/artifact.ts";
import { count, toggle } from "../options/fields.ts";
import { flagOf, type Options, optionsSchema, type RunOptions } from "../options/schema.ts";
import { execute } from "../pipeline/pipeline.ts";
import { prepare, type Prepared } from "../pipeline/prepare.ts";
import { complete, type Completion, type CompletionRequest } from "./completion.ts";

export type { Completion };

/** What to generate. The options of a run, which are passed together with these, choose the model. */
export interface GenerateOptions {
  /** The text to continue. */
  readonly prompt: string;
  /** Whether the prompt is a user's message, which is rendered with the model's chat template. */
  readonly chat?: boolean;
  /** The maximum number of tokens to generate. The default is the model's `max_new_tokens`, if it has one. */
  readonly maxTokens?: number;
  /** 0 means greedy decoding. The default is the model's temperature, if its config sets `do_sample`. */
  readonly temperature?: number;
  /** The seed for sampling. It is separate from `seed`, because changing that would quantize the model again. */
  readonly sampleSeed?: number;
  /** Whether the dense model continues the prompt too. */
  readonly compare?: boolean;
  /** How many GiB of weights stay on the device. The rest are read again for each token. */
  readonly resident?: number;
}

/** The values of the options that neither the caller nor the model's generation config sets. */
export const GENERATE_DEFAULTS = {
  chat: false,
  maxTokens: 64,
  temperature: 0,
  sampleSeed: 0,
  compare: false,
  resident: 4,
};

/**
 * What is generated when no prompt is given. It is one paragraph, and it is sampled, because small models repeat
 * themselves or write blank lines under greedy decoding. The model's generation config overrides these settings.
 */
export const DEMO = {
  prompt: "Once upon a time, there was a",
  chatPrompt: "Tell me a short story.",
  settings: { do_sample: true, temperature: 1, top_k: 50 },
};

/** The settings of a generation config that are supported, in addition to those for sampling. */
const SUPPORTED_SETTINGS = ["repetition_penalty", "max_new_tokens", "stop_strings"];

/** Callbacks that report progress and stream the generated text. */
export interface GenerateControl {
  readonly reporter?: Reporter;
  /** This is called before each model starts to generate. */
  onStart?(model: "quantized" | "dense", prompt: string): void;
  /** This is called with each new piece of generated text. A piece never ends in the middle of a character. */
  onText?(piece: string): void;
}

/** The result of `generate`. `--json` prints exactly this. */
export interface Generation {
  readonly options: RunOptions & Required<GenerateOptions>;
  readonly device: "cpu" | "webgpu";
  readonly promptTokens: number;
  readonly quantized: Completion;
  readonly dense?: Completion;
}

const notNegative = z.number("must be a number").min(0, "must be at least 0");
const generateSchema = z.object({
  prompt: z.string("must be text").optional(),
  chat: toggle.default(GENERATE_DEFAULTS.chat),
  maxTokens: count.optional(),
  temperature: notNegative.optional(),
  sampleSeed: optionsSchema.shape.seed.default(GENERATE_DEFAULTS.sampleSeed),
  compare: toggle.default(GENERATE_DEFAULTS.compare),
  resident: notNegative.default(GENERATE_DEFAULTS.resident),
});

/**
 * Continues a prompt with the quantized model, after running any stage whose result is not in the store. Throws an
 * `InputError`, before any stage runs, if an option is wrong or the prompt fills the model's context.
 */
export async function generate(
  options: Partial<GenerateOptions & Options> = {},
  control: GenerateControl = {},
): Promise<Generation> {
  const requested = parseGenerateOptions(options);
  const runOptions = Object.fromEntries(
    Object.entries(options).filter(([name]) => !Object.hasOwn(generateSchema.shape, name)),
  );
  await using prepared = await prepare(runOptions, "model", control.reporter ?? silent);
  const { run, repository, checkpoint, tokenizer } = prepared;

  const config = await readGenerationConfig(repository, checkpoint.config, tokenizer);
  const isDemo = requested.prompt === undefined;
  const modelSettings = isDemo ? { ...DEMO.settings, ...config.settings } : config.settings;
  const defaultTemperature = modelSettings.do_sample ? modelSettings.temperature! : GENERATE_DEFAULTS.temperature;
  const settings = {
    ...requested,
    prompt: requested.prompt ?? (requested.chat ? DEMO.chatPrompt : DEMO.prompt),
    maxTokens: requested.maxTokens ?? modelSettings.max_new_tokens ?? GENERATE_DEFAULTS.maxTokens,
    temperature: requested.temperature ?? defaultTemperature,
  };
  const unsupported = unappliedSettings(modelSettings, SUPPORTED_SETTINGS);
  if (unsupported.length > 0) run.reporter.warn(`generate does not apply the model's ${unsupported.join(", ")}.`);
  const request: CompletionRequest = {
    ...settings,
    promptTokens: await encodePrompt(prepared, settings),
    eosTokens: config.ends,
    modelSettings,
    oneParagraph: isDemo,
  };

  const artifacts = await execute(prepared);
  const { fold, gptq } = prepared.stages;
  using quantizedNetwork = await openNetwork(run, fold && artifacts.get(fold), gptq && artifacts.get(gptq));
  const completeWith = (model: "quantized" | "dense", network: Network): Promise<Completion> => {
    control.onStart?.(model, settings.prompt);
    return complete(run.backend, tokenizer, network, request, control.onText);
  };
  const result = {
    options: { ...run.options, ...settings },
    device: run.backend.name,
    promptTokens: request.promptTokens.length,
    quantized: await completeWith("quantized", quantizedNetwork),
  };
  if (!settings.compare) return result;
  return { ...result, dense: await completeWith("dense", { model: run.model, scheme: {} }) };
}

/** Validates the options that concern generation, and ignores the others. */
function parseGenerateOptions(options: Partial<GenerateOptions>): z.infer<typeof generateSchema> {
  const { data, error } = generateSchema.safeParse(options, { reportInput: true });
  if (data) return data;
  const { path, message, input } = error.issues[0];
  throw new InputError(`${flagOf(String(path[0]))} ${message}, not ${JSON.stringify(input)}.`);
}

/** Tokenizes the prompt, and checks that it fits the model's context and vocabulary. */
async function encodePrompt(
  { run, tokenizer }: Prepared,
  { prompt, chat, maxTokens }: Required<GenerateOptions>,
): Promise<number[]> {
  const { context, vocabulary } = run.model.decoder;
  const conversation = { messages: [{ role: "user", content: prompt }], add_generation_prompt: true };
  const text = chat ? (await tokenizer.chat()).render(conversation, "--chat") : prompt;
  // A chat template writes the special tokens itself.
  const tokens = tokenizer.encode(text.toWellFormed(), { special: !chat });
  if (tokens.length === 0 && tokenizer.bos !== undefined) tokens.push(tokenizer.bos);
  if (tokens.length === 0 || tokens.length >= context) {
    throw new InputError(`--prompt has ${tokens.length} tokens, but this model needs between 1 and ${context - 1}.`);
  }
  const unknownToken = tokens.find((id) => id >= vocabulary);
  if (unknownToken !== undefined) {
    throw new InputError(
      `--prompt contains the token id ${unknownToken}, but the model's vocabulary has only ${vocabulary} tokens.`,
    );
  }
  if (tokens.length + maxTokens > context) {
    run.reporter.info(`The model's context leaves room for ${context - tokens.length} tokens after the prompt.`);
  }
  return tokens;
}
