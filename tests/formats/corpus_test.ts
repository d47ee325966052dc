import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { dirname, join } from "node:path";
import { gzipSync } from "node:zlib";
import { silent } from "../../base/reporter.ts";
import { type CorpusOptions, openCorpus } from "../../formats/text/corpus.ts";
import { readRecords } from "../../formats/text/records.ts";
import { MockHub, OTHER } from "../support/mock_hub.ts";

const FIXTURES = join(import.meta.dirname!, "../fixtures/text");
const fixture = (name: string) => Deno.readFileSync(join(FIXTURES, name));

/** The rows of tests/oracle/text_tables.py. */
const ROWS = ["Café prices rose 5 €, “again”.", 'She said "no"; then left.\nA second line.', "The end"];
const CLEAN = ROWS.join("\n\n");

const quoted = (text: string) => `"${text.replaceAll('"', '""')}"`;
const csv = (separator: string, header = "text") =>
  `id${separator}${header}\n${ROWS.map((row, i) => `${i}${separator}${quoted(row)}\n`).join("")}`;
const jsonl = (column = "text") => ROWS.map((row, id) => `${JSON.stringify({ id, [column]: row })}\n`).join("");
const SAMPLES = {
  "txt": CLEAN,
  "md": CLEAN,
  "jsonl": jsonl(),
  "json": JSON.stringify(ROWS.map((text) => ({ text, tags: ["]", { "\\": "}" }] })), null, 2),
  "csv": csv(","),
};

const utf16 = (text: string) => Buffer.from(text, "utf16le");
const windows1252 = (text: string) =>
  Buffer.from(text.replaceAll("€", "\x80").replaceAll("“", "\x93").replaceAll("”", "\x94"), "latin1");

class Scratch implements Disposable {
  readonly folder = Deno.makeTempDirSync({ prefix: "my texts " });

  write(name: string, content: string | Uint8Array) {
    const path = join(this.folder, name);
    Deno.mkdirSync(dirname(path), { recursive: true });
    Deno.writeFileSync(path, typeof content === "string" ? Buffer.from(content) : content);
    return path;
  }

  [Symbol.dispose]() {
    Deno.removeSync(this.folder, { recursive: true });
  }
}

const open = (reference: string, options: Partial<CorpusOptions> = {}) =>
  openCorpus(reference, { role: "evaluation", reporter: silent, ...options });

async function textOf(reference: string, options: Partial<CorpusOptions> = {}) {
  return (await Array.fromAsync((await open(reference, options)).pieces())).join("");
}

Deno.test("every spelling of every format gives the clean text", async () => {
  using scratch = new Scratch();
  for (const [extension, sample] of Object.entries(SAMPLES)) {
    const spellings = {
      [`plain.${extension}`]: sample,
      [`UPPER CASE.${extension.toUpperCase()}.GZ`]: gzipSync(sample),
      [`unpacked.${extension}.gz`]: sample,
      [`members.${extension}.gz`]: Buffer.concat([gzipSync(sample.slice(0, 9)), gzipSync(sample.slice(9))]),
      [`windows.${extension}`]: `\uFEFF${sample.replaceAll("\n", "\r\n")}`,
      [`mac.${extension}`]: sample.replaceAll("\n", "\r"),
      [`little.${extension}`]: utf16(`\uFEFF${sample}`),
      [`big.${extension}`]: utf16(`\uFEFF${sample}`).swap16(),
      [`unmarked.${extension}`]: utf16(sample),
    };
    for (const [name, content] of Object.entries(spellings)) {
      const path = scratch.write(name, content);
      assert.equal(await textOf(path), CLEAN, name);
      assert.equal(await textOf(path, { encoding: "cp1252" }), CLEAN, name);
      assert.equal((await open(path)).name, name.split(".")[0]);
    }
    const legacy = scratch.write(`legacy.${extension}`, windows1252(sample));
    await assert.rejects(open(legacy), { name: "InputError", message: /line \d, after .*Caf".*--text-encoding/ });
    assert.equal(await textOf(legacy, { encoding: "windows-1252" }), CLEAN);
  }
});

Deno.test("plain text is unchanged, and nothing breaks where two reads meet", async () => {
  using scratch = new Scratch();
  const text = `\n  ${'é🙂\\" \n\n\t'.repeat(70_000)} `;
  assert.equal(await textOf(scratch.write("a.txt", text.replaceAll("\n", "\r\n"))), text);
  assert.equal(await textOf(scratch.write("a.json", JSON.stringify([text, text]))), `${text}\n\n${text}`);
  assert.equal(await textOf(scratch.write("a.csv", `id,text\n1,${quoted(text)}\n2,b`)), `${text}\n\nb`);
});

Deno.test("tables as people and spreadsheets write them give the clean text", async () => {
  using scratch = new Scratch();
  const tables = {
    "semicolon.csv": csv(";"),
    "tabs.tsv": csv("\t"),
    "spaced.csv": csv(", "),
    "capital.csv": csv(",", " Text "),
    "title.csv": `My "best, texts;\n\n${csv(";")}`,
    "padded title.csv": `Export,\n,\n${csv(",")}`,
    "column as title.csv": `text\n${csv(",")}`,
    "hint.csv": `sep=;\n${csv(";")}`,
    "blank rows.csv": `\n${csv(",")},\n\n7,  \n`,
    "repeated header.csv": `${csv(",")}id,text\n`,
    "one column.csv": `text\n${ROWS[0]}\n${quoted(ROWS[1])}\n\n${ROWS[2]}`,
    "blank rows.jsonl": `\n${jsonl("TEXT")}\n  \n{"text":null}\n{"text":" "}\n{}`,
    "python.jsonl": `${jsonl().replace('"id":0', '"id":-Infinity')}{"text": NaN}`,
    "lines.json": jsonl(),
    "strings.json": JSON.stringify([...ROWS, null]),
    "returns.jsonl": jsonl().replace("left.\\n", "left.\\r\\n"),
    "outer.parquet.gz": gzipSync(fixture("snappy.parquet")),
  };
  for (const [name, content] of Object.entries(tables)) {
    assert.equal(await textOf(scratch.write(name, content)), CLEAN, name);
  }
  for (const codec of ["snappy", "zstd", "gzip"]) assert.equal(await textOf(join(FIXTURES, `${codec}.parquet`)), CLEAN);
  assert.equal(await textOf(scratch.write("a.csv", csv(";", "body")), { column: "body" }), CLEAN);
  assert.equal(await textOf(scratch.write("a.jsonl", '{"id": NaN, "text": "\\": NaN"}')), '": NaN');
  assert.equal(await textOf(scratch.write("a.jsonl", jsonl("body")), { column: "body" }), CLEAN);
});

Deno.test("a folder is read in the order of its names, and says what it leaves out", async () => {
  using scratch = new Scratch();
  scratch.write("c.txt", ROWS[2]);
  scratch.write("b/inner.jsonl", JSON.stringify({ text: ROWS[1] }));
  scratch.write("a.md", ROWS[0]);
  scratch.write("b.txt", "");
  for (const name of [".hidden.txt", "README.md", "scan.pdf"]) scratch.write(name, "not this");
  const warnings: string[] = [];
  assert.equal(await textOf(scratch.folder, { reporter: { ...silent, warn: (text) => warnings.push(text) } }), CLEAN);
  assert.match(warnings.join(), /README.md, scan.pdf\.$/);
});

Deno.test("a file that is damaged, ambiguous or past a limit is refused with the cause", async () => {
  using scratch = new Scratch();
  const cases: [string, string | Uint8Array, RegExp][] = [
    ["a.docx", "x", /one of .txt, .md/],
    ["a.txt", "", /holds no text/],
    ["a.txt", "ELF\n\x01\0\x02 binary content", /zero byte in line 2/],
    ["a.txt", Buffer.from("ab\nc\xC3", "latin1"), /not valid utf-8 in line 2/],
    ["a.txt", "version https://git-lfs.github.com/spec/v1\n", /Git LFS/],
    ["a.txt.gz", gzipSync(CLEAN).subarray(0, 60), /damaged or cut short/],
    ["a.txt.gz", gzipSync(Buffer.alloc(40 << 20, "ab ")), /expands to over 100 times/],
    ["a.jsonl", jsonl("body"), /no column "text"; it has "id", "body".*--text-column/],
    ["a.jsonl", `${jsonl()}{"text": "open\n${jsonl()}`, /line 4, is not valid JSON/],
    ["a.jsonl", `${jsonl()}{"text": ["a"]}`, /line 4, holds \["a"\]/],
    ["a.jsonl", `{"text":${"[".repeat(1e5)}`, /nests JSON deeper/],
    ["a.jsonl", `{"text":"${"a".repeat(65 << 20)}`, /longer than the limit/],
    ["a.json", '[{"text":"a"},', /cut short/],
    ["a.json", '["a"]\n["b"]', /line 2, goes on after its array/],
    ["a.csv", "id,type,body\n1,text,hello\n2,image,x\n", /no column "text"; it has "id", "type", "body"/],
    ["a.csv", `${csv(",")}3,one, two\n`, /line 6, .*cells: 3, columns: 2/],
    ["a.csv", `${csv(",")}3,one\ntwo\n`, /line 7, .*cells: 1,/],
    ["a.csv", `${csv(",")}3,"open\n4,b\n`, /line 6 on: a double quote/],
    ["a.csv", "text,text\na,b\n", /two columns "text"/],
    ["a.parquet", fixture("snappy.parquet").subarray(0, 900), /damaged or not Parquet/],
    ["a.parquet", fixture("ptb.parquet"), /it has "sentence".*--text-column/],
  ];
  for (const [name, content, message] of cases) {
    await assert.rejects(textOf(scratch.write(name, content)), { name: "InputError", message });
  }
  await assert.rejects(open(join(scratch.folder, "absent.txt")), { name: "InputError", message: /no file.*sotu/ });
  await assert.rejects(open("sotu", { encoding: "klingon" }), { name: "InputError", message: /klingon/ });
});

Deno.test("records keep nested values, and give 64-bit integers as numbers", async () => {
  using scratch = new Scratch();
  const parquet = await Array.fromAsync(readRecords(join(FIXTURES, "zstd.parquet")));
  assert.deepEqual(parquet[4], { id: 5, text: ROWS[2], choices: { text: ["a", "b"], label: [4, 5] } });
  const table = scratch.write("a.csv", "Results\ngoal;Label;note\nx;1;\n");
  assert.deepEqual(await Array.fromAsync(readRecords(table)), [{ goal: "x", Label: "1", note: "" }]);
  assert.deepEqual(await Array.fromAsync(readRecords(table, { columns: ["label"] })), [{ label: "1" }]);
});

Deno.test("Parquet with a changed byte is read or refused, and never crashes", async () => {
  using scratch = new Scratch();
  const intact = fixture("snappy.parquet");
  let refused = 0;
  for (let at = 0; at < intact.length; at += 7) {
    await Array.fromAsync(readRecords(scratch.write("a.parquet", intact.with(at, 127)))).catch((error) => {
      assert.equal(error.name, "InputError");
      refused++;
    });
  }
  assert.ok(refused > 50);
});

Deno.test("sotu has enough text for each role, and no speech in both", async () => {
  const calibration = await textOf("sotu", { role: "calibration" });
  const evaluation = await textOf("sotu");
  assert.ok(calibration.length > 128 * 2048 * 6 && evaluation.length > 30 * 2048 * 6);
  for (const speech of evaluation.split("\n\n")) assert.ok(!calibration.includes(speech));
});

Deno.test("the named corpora come from their files on the hub, one split for each role", async () => {
  await using hub = new MockHub();
  hub.put("datasets/Salesforce/wikitext", "wikitext-2-raw-v1/test-00000-of-00001.parquet", fixture("wikitext.parquet"));
  hub.put("datasets/allenai/c4", "en/c4-train.00000-of-01024.json.gz", fixture("c4.json.gz"));
  hub.put("datasets/ptb_text_only", "penn_treebank/test/0000.parquet", fixture("ptb.parquet"), OTHER);
  const options = { ...hub.options(), column: "for users' files only" };
  assert.equal(await textOf("wikitext2", options), "\n\n = Title = \n\n\n\n\n Body . \n");
  assert.equal(await textOf("c4", { ...options, role: "calibration" }), CLEAN);
  assert.equal(await textOf("ptb", options), "one <unk> here and N more");
  await assert.rejects(open("c4", options), { name: "InputError", message: /c4-validation.00000-of-00008/ });
});

Deno.test("c4 is scored on its first 1100 rows, joined by spaces, in at most 256 windows", async () => {
  await using hub = new MockHub();
  const rows = Array.from({ length: 1200 }, (_, i) => `Row\n${i}`);
  const file = gzipSync(rows.map((text) => JSON.stringify({ text })).join("\n"));
  hub.put("datasets/allenai/c4", "en/c4-validation.00000-of-00008.json.gz", new Uint8Array(file));
  assert.equal(await textOf("c4", hub.options()), rows.slice(0, 1100).join(" "));
  assert.equal((await open("c4", hub.options())).windows, 256);
});
