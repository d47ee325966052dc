/** Turns a GGUF file into the one that a release wrote, by taking out the keys that were added after that release. */
import { Buffer } from "node:buffer";

/** The keys that no release wrote. */
const ADDED_KEYS = [
  /^general\.(type|basename|size_label|finetune|version)$/,
  /^tokenizer\.ggml\.(unknown|padding)_token_id$/,
];

/** The bytes of a value of each of GGUF's types, by the type's number. Strings and lists have no fixed size. */
const VALUE_BYTES = [1, 1, 2, 2, 4, 4, 4, 1, undefined, undefined, 8, 8, 8];
const STRING = 8;
const KEY_COUNT_OFFSET = 16;
const ALIGNMENT = 32;

/** Cuts a file into its fixed start, its keys with their bytes, the tensors' descriptions and the tensors' bytes. */
function sectionsOf(file) {
  let at = 8;
  const take = (length) => file.subarray(at, at += length);
  const uint32 = () => take(4).readUInt32LE();
  const uint64 = () => Number(take(8).readBigUInt64LE());
  const skipValue = (type) => {
    if (type === STRING) return take(uint64());
    if (VALUE_BYTES[type]) return take(VALUE_BYTES[type]);
    const itemType = uint32();
    for (let left = uint64(); left > 0; left--) skipValue(itemType);
  };
  const tensorCount = uint64();
  const keyCount = uint64();
  const start = Buffer.from(file.subarray(0, at));
  const keys = Array.from({ length: keyCount }, () => {
    const from = at;
    const name = take(uint64()).toString();
    skipValue(uint32());
    return { name, bytes: file.subarray(from, at) };
  });
  const descriptionsStart = at;
  for (let left = tensorCount; left > 0; left--) {
    take(uint64());
    take(8 * uint32() + 4 + 8);
  }
  const data = file.subarray(Math.ceil(at / ALIGNMENT) * ALIGNMENT);
  return { start, keys, descriptions: file.subarray(descriptionsStart, at), data };
}

/** Gives the file's bytes without the added keys. The releases wrote `general.name` after the tokenizer's keys. */
export function asReleased(path) {
  const { start, keys, descriptions, data } = sectionsOf(Buffer.from(Deno.readFileSync(path)));
  const kept = keys.filter(({ name }) => !ADDED_KEYS.some((added) => added.test(name)));
  const [modelName] = kept.splice(kept.findIndex(({ name }) => name === "general.name"), 1);
  kept.splice(kept.findLastIndex(({ name }) => name.startsWith("tokenizer.ggml.")) + 1, 0, modelName);
  start.writeBigUInt64LE(BigInt(kept.length), KEY_COUNT_OFFSET);
  const header = Buffer.concat([start, ...kept.map(({ bytes }) => bytes), descriptions]);
  const padding = Buffer.alloc(Math.ceil(header.length / ALIGNMENT) * ALIGNMENT - header.length);
  return Buffer.concat([header, padding, data]);
}
