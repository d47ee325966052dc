/**
 * Cuts text into the words that a tokenizer's model sees. The JavaScript library departs here from the Rust one that
 * models are trained with; these classes close the gaps, and what they cannot match is refused.
 */
import { ByteLevelPreTokenizer, DigitsPreTokenizer, type PreTokenizer, type Tokenizer } from "@huggingface/tokenizers";

/** The engine's pre-tokenizer for this part of tokenizer.json, corrected. */
export function preTokenizerOf(_config: unknown, engine: Tokenizer): PreTokenizer | null {
  const correct = (step: PreTokenizer | null): void => {
    if (step instanceof ByteLevelPreTokenizer) step.pattern = GPT2_WORDS;
    if (step instanceof DigitsPreTokenizer) {
      step.pattern = step.config.individual_digits ? /\P{N}+|\p{N}/gu : /\P{N}+|\p{N}+/gu;
    }
    if (step !== null && "tokenizers" in step) (step.tokenizers as PreTokenizer[]).forEach(correct);
  };
  correct(engine.pre_tokenizer);
  return engine.pre_tokenizer;
}

/** JavaScript's `\s` takes in U+FEFF and leaves out U+0085. */
const GPT2_WORDS =
  /'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\p{White_Space}\p{L}\p{N}]+|\p{White_Space}+(?!\P{White_Space})|\p{White_Space}+/gu;
