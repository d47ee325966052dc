/** The decoding loop, which samples one token after another from a model. */
import { nonFiniteError } from "../../base/errors.ts";
import { Random } from "../../base/random.ts";
import type { GenerationSettings } from "../../formats/generation_config.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import type { Backend } from "../../kernels/backend.ts";
import { Decoding } from "../../models/decoding.ts";
import type { Network } from "../../models/network.ts";
import { penalizeRepeats, sampleToken } from "../../models/sampling.ts";

/** A tokenized prompt, with the rules for sampling and for stopping. */
export interface CompletionRequest {
  readonly promptTokens: number[];
  readonly eosTokens: readonly number[];
  readonly maxTokens: number;
  readonly temperature: number;
  readonly sampleSeed: number;
  /** How many GiB of weights stay on the device between tokens. */
  readonly resident: number;
  /** The model's generation config, from which top-k, top-p, the repetition penalty and the stop strings come. */
  readonly modelSettings: GenerationSettings;
  /** Whether tokens that contain a newline are rejected and sampled again. */
  readonly oneParagraph: boolean;
}

/** What one model generated after the prompt. It does not include the EOS token. */
export interface Completion {
  readonly text: string;
  readonly tokens: number[];
  readonly stop: "eos" | "max-tokens" | "context";
  /** The time taken, including loading the weights and processing the prompt. */
  readonly seconds: number;
}

/** Generates a continuation of the prompt, and passes each new piece of its text to `onText`. */
export async function complete(
  backend: Backend,
  tokenizer: Tokenizer,
  network: Network,
  request: CompletionRequest,
  onText?: (piece: string) => void,
): Promise<Completion> {
  const { promptTokens, maxTokens, temperature, modelSettings } = request;
  const startTime = performance.now();
  using decoding = new Decoding(backend, network, request.resident * 2 ** 30);
  const random = new Random(request.sampleSeed, "sampling");
  const tokenLimit = Math.min(maxTokens, network.model.decoder.context - promptTokens.length);
  const promptTextLength = tokenizer.decode(promptTokens).length;
  const tokens: number[] = [];
  let text = "";
  let stop: Completion["stop"] = tokenLimit === maxTokens ? "max-tokens" : "context";
  while (tokens.length < tokenLimit) {
    const logits = await decoding.feed(tokens.length === 0 ? promptTokens : tokens.slice(-1));
    if (!logits.every(Number.isFinite)) throw nonFiniteError("the head");
    penalizeRepeats(logits, promptTokens.concat(tokens), modelSettings.repetition_penalty ?? 1);
    let token = sampleToken(logits, temperature, random, modelSettings);
    while (request.oneParagraph && tokenizer.decode([token]).includes("\n")) {
      logits[token] = -Infinity;
      token = sampleToken(logits, temperature, random, modelSettings);
    }
    if (request.eosTokens.includes(token)) {
      stop = "eos";
      break;
    }
    tokens.push(token);

    // A token's text depends on the tokens before it, so the whole sequence is decoded. A character that still lacks
    // some of its bytes decodes as U+FFFD, and is held back until it is complete.
    const decoded = tokenizer.decode(promptTokens.concat(tokens));
    const piece = decoded.slice(promptTextLength + text.length).replace(/\ufffd+$/, "");
    text += piece;
    if (piece !== "") onText?.(piece);
    if (modelSettings.stop_strings?.some((stopString) => stopString !== "" && text.includes(stopString))) {
      stop = "eos";
      break;
    }
  }
  return { text, tokens, stop, seconds: (performance.now() - startTime) / 1000 };
}
