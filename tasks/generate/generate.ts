import { z } from "zod";
import { InputError, nonFinite } from "../../base/errors.ts";
import { Random } from "../../base/random.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { type GenerationConfig, readGenerationConfig, unappliedSettings } from "../../formats/generation_config.ts";
import { Decoding } from "../../models/decoding.ts";
import type { Network } from "../../models/network.ts";
import { penalizeRepeats, sampleToken } from "../../models/sampling.ts";
import { openNetwork } from "../../stages/gptq/artifact.ts";
import { count, toggle } from "../options/fields.ts";
import { flagOf, type Options, optionsSchema, type RunOptions } from "../options/schema.ts";
import { execute } from "../pipeline/pipeline.ts";
import { prepare, type Prepared } from "../pipeline/prepare.ts";

/** What to generate. The options of a run, beside these, say from which model. */
export interface GenerateOptions {
  /** The text to continue. */
  readonly prompt: string;
  /** Whether the prompt is a user's turn, which the model's chat template renders. */
  readonly chat?: boolean;
  /** The most tokens to add. By default the model's `max_new_tokens`, if it has one. */
  readonly maxTokens?: number;
  /** 0 takes the likeliest token. By default the model's own, if it asks for draws. */
  readonly temperature?: number;
  /** Seeds the draws. It is apart from `seed`, which would quantize the model anew. */
  readonly sampleSeed?: number;
  /** Whether the dense model continues the prompt too. */
  readonly compare?: boolean;
  /** GiB of weights that stay on the device. The rest are read again for each token. */
  readonly resident?: number;
}

/** The value of each of those that neither the caller nor the model gives. */
export const GENERATE_DEFAULTS = {
  chat: false,
  maxTokens: 64,
  temperature: 0,
  sampleSeed: 0,
  compare: false,
  resident: 4,
};

/**
 * What is written without a prompt: one paragraph, by draws, since small models repeat themselves or write blank lines
 * at temperature 0. The model's own settings come first.
 */
export const SAMPLE = {
  prompt: "Once upon a time, there was a",
  chatPrompt: "Tell me a short story.",
  settings: { do_sample: true, temperature: 1, top_k: 50 },
};

/** The model's settings that are applied, besides those of the draws. */
const APPLIED = ["repetition_penalty", "max_new_tokens", "stop_strings"];

/** Who hears of the work while it goes on. */
export interface GenerateControl {
  readonly reporter?: Reporter;
  /** Called before a model starts to write. */
  onStart?(model: "quantized" | "dense", prompt: string): void;
  /** Called with each new piece of its text, in whole characters. */
  onText?(piece: string): void;
}

/** What one model wrote after the prompt, without an end-of-text token. */
export interface Completion {
  readonly text: string;
  readonly tokens: number[];
  readonly stop: "eos" | "max-tokens" | "context";
  /** With loading the weights and reading the prompt. */
  readonly seconds: number;
}

/** What `generate` found. `--json` prints exactly this. */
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
 * Continues a prompt with the quantized model, after running whatever stages the store lacks. Throws an `InputError`
 * for a wrong option or a prompt that fills the context, before any stage runs.
 */
export async function generate(
  given: Partial<GenerateOptions & Options> = {},
  control: GenerateControl = {},
): Promise<Generation> {
  const { data: asked, error } = generateSchema.safeParse(given, { reportInput: true });
  if (!asked) {
    const [{ path, message, input }] = error.issues;
    throw new InputError(`${flagOf(String(path[0]))} ${message}, not ${JSON.stringify(input)}.`);
  }
  const options = Object.fromEntries(
    Object.entries(given).filter(([name]) => !Object.hasOwn(generateSchema.shape, name)),
  );
  await using prepared = await prepare(options, "model", control.reporter ?? silent);
  const { run, stages: { fold, gptq }, repository, checkpoint, tokenizer } = prepared;
  const { ends, settings: stated } = await readGenerationConfig(repository, checkpoint.config, tokenizer);
  const own = asked.prompt === undefined ? { ...SAMPLE.settings, ...stated } : stated;
  const settings = {
    ...asked,
    prompt: asked.prompt ?? (asked.chat ? SAMPLE.chatPrompt : SAMPLE.prompt),
    maxTokens: asked.maxTokens ?? own.max_new_tokens ?? GENERATE_DEFAULTS.maxTokens,
    temperature: asked.temperature ?? (own.do_sample ? own.temperature! : GENERATE_DEFAULTS.temperature),
  };
  const unapplied = unappliedSettings(own, APPLIED);
  if (unapplied.length > 0) run.reporter.warn(`generate does not apply the model's ${unapplied.join(", ")}.`);
  const request = {
    ...settings,
    config: { ends, settings: own },
    oneParagraph: asked.prompt === undefined,
    start: await encodePrompt(prepared, settings),
  };
  const artifacts = await execute(prepared);
  using network = await openNetwork(run, fold && artifacts.get(fold), gptq && artifacts.get(gptq));
  const write = (model: "quantized" | "dense", network: Network): Promise<Completion> => {
    control.onStart?.(model, settings.prompt);
    return complete(prepared, network, request, control);
  };
  return {
    options: { ...run.options, ...settings },
    device: run.backend.name,
    promptTokens: request.start.length,
    quantized: await write("quantized", network),
    ...(settings.compare && { dense: await write("dense", { model: run.model, scheme: {} }) }),
  };
}

async function encodePrompt(
  { run, tokenizer }: Prepared,
  { prompt, chat, maxTokens }: Required<GenerateOptions>,
): Promise<number[]> {
  const { context, vocabulary } = run.model.decoder;
  const turn = { messages: [{ role: "user", content: prompt }], add_generation_prompt: true };
  const text = chat ? (await tokenizer.chat()).render(turn, "--chat") : prompt;
  const tokens = tokenizer.encode(text.toWellFormed(), { special: !chat });
  if (tokens.length === 0 && tokenizer.bos !== undefined) tokens.push(tokenizer.bos);
  if (tokens.length === 0 || tokens.length >= context) {
    throw new InputError(`--prompt has ${tokens.length} tokens. This model continues 1 to ${context - 1}.`);
  }
  const stray = tokens.find((id) => id >= vocabulary);
  if (stray !== undefined) {
    throw new InputError(`--prompt gives the token ${stray}, but the model has only ${vocabulary} words.`);
  }
  if (tokens.length + maxTokens > context) {
    run.reporter.info(`The model's context leaves room for ${context - tokens.length} tokens after the prompt.`);
  }
  return tokens;
}

async function complete(
  { run: { backend }, tokenizer }: Prepared,
  network: Network,
  { start, config: { ends, settings: own }, ...settings }: Required<GenerateOptions> & {
    start: number[];
    config: GenerationConfig;
    oneParagraph: boolean;
  },
  { onText }: GenerateControl,
): Promise<Completion> {
  const began = performance.now();
  using decoding = new Decoding(backend, network, settings.resident * 2 ** 30);
  const random = new Random(settings.sampleSeed, "sampling");
  const limit = Math.min(settings.maxTokens, network.model.decoder.context - start.length);
  const promptLength = tokenizer.decode(start).length;
  const tokens: number[] = [];
  let text = "";
  let ended = false;
  while (!ended && tokens.length < limit) {
    const logits = await decoding.feed(tokens.length === 0 ? start : tokens.slice(-1));
    if (!logits.every(Number.isFinite)) throw nonFinite("the head");
    penalizeRepeats(logits, start.concat(tokens), own.repetition_penalty ?? 1);
    let word = sampleToken(logits, settings.temperature, random, own);
    while (settings.oneParagraph && tokenizer.decode([word]).includes("\n")) {
      logits[word] = -Infinity;
      word = sampleToken(logits, settings.temperature, random, own);
    }
    if (ends.includes(word)) break;
    tokens.push(word);
    // A token's text depends on those before it, and a character that still lacks bytes decodes as U+FFFD.
    const piece = tokenizer.decode(start.concat(tokens)).slice(promptLength + text.length).replace(/\ufffd+$/, "");
    text += piece;
    if (piece !== "") onText?.(piece);
    ended = own.stop_strings?.some((end) => end !== "" && text.includes(end)) ?? false;
  }
  const stop = ended || tokens.length < limit ? "eos" : limit === settings.maxTokens ? "max-tokens" : "context";
  return { text, tokens, stop, seconds: (performance.now() - began) / 1000 };
}
