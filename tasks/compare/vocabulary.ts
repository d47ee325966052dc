/** Checks that a file's token ids stand for the same tokens as the source's. */
import { isRecord } from "../../formats/json.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import { otherModelError, type Source } from "./candidate.ts";

/** A token of SentencePiece that stands for one byte. tokenizer.json spells a few of them as the character instead. */
const BYTE_TOKEN = /^<0x[\dA-F]{2}>$/;

/** Lists a tokenizer's ordinary tokens by id. It leaves out added tokens, which publishers rename and respell. */
export function ordinaryTokens({ definition }: Tokenizer): string[] {
  const { vocab } = definition.model;
  const tokens: string[] = [];
  for (const [token, id] of Object.entries(isRecord(vocab) ? vocab : {})) tokens[id as number] = token;
  for (const { id } of definition.added_tokens) delete tokens[id];
  return tokens;
}

/** Throws an `InputError` unless `tokens`, by id, has each of the source's ordinary tokens in its place. */
export function checkVocabulary(path: string, tokens: readonly (string | undefined)[], source: Source): void {
  for (const [id, expected] of ordinaryTokens(source.tokenizer).slice(0, source.decoder.vocabulary).entries()) {
    const found = tokens[id];
    if (expected === undefined || (found !== undefined && isSameToken(found, expected))) continue;
    const difference = found === undefined
      ? `it lacks the token ${id}, ${JSON.stringify(expected)}`
      : `its token ${id} is ${JSON.stringify(found)}, not ${JSON.stringify(expected)}`;
    throw otherModelError(path, source, `it has another tokenizer, since ${difference}`);
  }
}

function isSameToken(a: string, b: string): boolean {
  return a === b || plainText(a) === plainText(b);
}

/** The converter writes some tokens' ▁ as spaces, and the reader of GGUF headers drops a leading byte order mark. */
function plainText(token: string): string {
  if (BYTE_TOKEN.test(token)) return String.fromCharCode(Number(token.slice(1, -1)));
  return token.replaceAll("▁", " ").replace(/^\uFEFF+/, "");
}
