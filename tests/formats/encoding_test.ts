import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readText } from "../../formats/text/decode.ts";
import { scratchFile } from "./arrays.ts";

const ENGLISH = "We the people, in order to form a more perfect union, establish justice.\n";
const LATIN_TEXTS = [
  "Un bon café",
  "Où est la crème brûlée?\n".repeat(4),
  `${ENGLISH.repeat(30)}naïve\n${ENGLISH}`,
  // A detector could take these for a bitmap, for UTF-7 and for the encoding that the tag names.
  "BMW baut größere Autos.\n",
  "C++ and +AGEAYgBj- à la carte\n",
  '<meta charset="koi8-r">\ncafé au lait\n',
];
const TEXTS = [
  ...LATIN_TEXTS,
  ENGLISH,
  "good 🙂 day 🎉\n".repeat(600),
  "Съешь же ещё этих мягких французских булок.\n".repeat(6),
  "今天天气很好，我们一起去公园散步吧。\n".repeat(9),
  "lost \uFFFD here\n",
];
const NUMBERS = "483920,175634,908215,664307\n".repeat(40);

const littleEndian = (text) => Buffer.from(text, "utf16le");
const bigEndian = (text) => littleEndian(text).swap16();

async function read(bytes, encoding?) {
  using file = scratchFile("a.txt");
  Deno.writeFileSync(file.path, bytes);
  return (await Array.fromAsync(readText(file.path, encoding))).join("");
}

Deno.test("encodings: a byte order mark decides, whatever the flag says", async () => {
  for (const text of [...TEXTS, NUMBERS, "a", ""]) {
    for (const encode of [Buffer.from, littleEndian, bigEndian]) {
      for (const flag of [undefined, "cp1252", "utf-16le"]) {
        assert.equal(await read(encode(`\uFEFF${text}`), flag), text);
      }
    }
  }
});

Deno.test("encodings: UTF-8 without a mark is recognized, whatever the flag says", async () => {
  for (const text of [...TEXTS, NUMBERS, "a", "é"]) {
    for (const flag of [undefined, "cp1252", "utf-16le"]) assert.equal(await read(Buffer.from(text), flag), text);
  }
});

Deno.test("encodings: UTF-16 without a mark is recognized in both byte orders", async () => {
  for (
    const text of [
      ...TEXTS,
      '{"text": "483920*175634=84992805280"}\n'.repeat(40),
      "ऋषियों को सताने वाले दुष्ट राक्षसों के राजा\n".repeat(6),
    ]
  ) {
    for (const encode of [littleEndian, bigEndian]) {
      for (const flag of [undefined, "cp1252", "utf-16"]) assert.equal(await read(encode(text), flag), text);
    }
  }
});

Deno.test("encodings: UTF-16 that is not recognized is refused, and is read once the flag names its order", async () => {
  for (const text of [NUMBERS, "Hi", "The end"]) {
    for (const [encode, flag] of [[littleEndian, "utf-16le"], [bigEndian, "UTF_16_BE"]]) {
      await assert.rejects(read(encode(text)), { name: "InputError", message: /--text-encoding utf-16/ });
      assert.equal(await read(encode(text), flag), text);
    }
  }
  await assert.rejects(read(bigEndian("The end"), "utf-16le"), /unclear byte order.*--text-encoding utf-16be/);
});

Deno.test("encodings: a code page is never guessed, and is read once the flag names it", async () => {
  const accentAfterFirstChunk = `${ENGLISH.repeat(1000)}café\n`;
  for (const text of [...LATIN_TEXTS, accentAfterFirstChunk]) {
    const bytes = Buffer.from(text, "latin1");
    await assert.rejects(read(bytes), { name: "InputError", message: /not valid utf-8 in line \d+.*--text-encoding/ });
    assert.equal(await read(bytes, "latin-1"), text);
  }
  assert.equal(await read(Buffer.from("cff0e8e2e5f220ece8f0", "hex"), "windows-1251"), "Привет мир");
  assert.equal(await read(Buffer.from("93fa967b8cea82c582b7", "hex"), "shift_jis"), "日本語です");
});

Deno.test("encodings: cut-off characters, a false mark, UTF-32 and binary data are refused", async () => {
  const cases = [
    [Buffer.from("crème\ncafé").subarray(0, -1), /not valid utf-8 in line 2/],
    [littleEndian("\uFEFFcafé").subarray(0, -1), /not valid utf-16le in line 1/],
    [Buffer.from("\xEF\xBB\xBFcafé au lait", "latin1"), /not valid utf-8 in line 1/],
    [Buffer.from(Uint32Array.from(`\uFEFF${ENGLISH}`, (letter) => letter.codePointAt(0)).buffer), /UTF-32/],
    [Buffer.from(`${ENGLISH}\0${ENGLISH}`), /zero byte in line 2/],
    [Buffer.from("id,text\n1,A café with a\0 stray byte\n"), /zero byte in line 2/],
    [Buffer.alloc(100), /zero byte in line 1/],
  ];
  for (const [bytes, message] of cases) {
    for (const flag of [undefined, "cp1252"]) await assert.rejects(read(bytes, flag), { name: "InputError", message });
  }
});
