import assert from "node:assert/strict";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { InputError } from "../../base/errors.ts";
import { silent } from "../../base/reporter.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import { DEFINITIONS } from "../../formats/zero_shot/definitions.ts";
import { encodeOptions } from "../../formats/zero_shot/encode.ts";
import { parseTasks, readQuestions } from "../../formats/zero_shot/sources.ts";
import { MockHub } from "../support/mock_hub.ts";

const FIXTURES = fileURLToPath(new URL("../fixtures", import.meta.url));
const refusal = (pattern) => (error) => {
  assert(error instanceof InputError);
  assert.match(error.message, pattern);
  return true;
};

async function read(name, content, { extension = "jsonl", limit } = {}) {
  const file = await Deno.makeTempFile({ suffix: `.${extension}` });
  try {
    await Deno.writeTextFile(
      file,
      Array.isArray(content) ? content.map((row) => JSON.stringify(row)).join("\n") : content,
    );
    return await readQuestions({ name, file }, { reporter: silent, limit });
  } finally {
    await Deno.remove(file);
  }
}

Deno.test("--tasks takes names, files and all", () => {
  assert.deepEqual(parseTasks(" rte , piqa=a=b.csv,"), [{ name: "rte", file: undefined }, {
    name: "piqa",
    file: "a=b.csv",
  }]);
  const all = parseTasks("boolq=mine.jsonl,all");
  assert.equal(all.length, 9);
  assert.deepEqual(all.filter(({ file }) => file), [{ name: "boolq", file: "mine.jsonl" }]);
  for (const wrong of ["pika", "mine.jsonl", "piqa=", ",", "all=x.jsonl", "constructor"]) {
    assert.throws(() => parseTasks(wrong), refusal(/The names are piqa, arc_easy/));
  }
  assert.throws(() => parseTasks("rte,rte=x.jsonl"), refusal(/rte twice/));
});

Deno.test("a task by name comes from the hub, and then from the cache", async () => {
  await using hub = new MockHub();
  const parquet = await Deno.readFile(join(FIXTURES, "tasks/arc_easy.parquet"));
  hub.put("datasets/allenai/ai2_arc", DEFINITIONS.arc_easy.file, parquet);
  const texts = (questions) => questions.map(({ options, answer }) => ({ options, answer }));
  const local = await readQuestions({ name: "arc_easy", file: join(FIXTURES, "tasks/arc_easy.jsonl") }, hub.options());
  for (const variables of [{}, { HF_HUB_OFFLINE: "1" }]) {
    assert.deepEqual(texts(await readQuestions({ name: "arc_easy" }, hub.options(variables))), texts(local));
  }
  for (const name of Object.keys(DEFINITIONS).filter((name) => name !== "arc_easy")) {
    await assert.rejects(readQuestions({ name }, hub.options()), refusal(new RegExp(`--tasks ${name}=FILE`)));
  }
});

Deno.test("a CSV file serves a task without lists, and the limit stops reading", async () => {
  const csv = 'Label,Goal,sol1,sol2\n1,"Say ""hi"", twice",7,wave\n9,bad,a,b\n';
  const [{ options, answer }, ...rest] = await read("piqa", csv, { extension: "csv", limit: 1 });
  const context = 'Question: Say "hi", twice\nAnswer:';
  assert.deepEqual([options, answer, rest], [[{ context, choice: "7" }, { context, choice: "wave" }], 1, []]);
});

Deno.test("a wrong row is named with its line and its fault", async () => {
  const piqa = { goal: "g", sol1: "a", sol2: "b", label: 0 };
  const arc = (text, label, answerKey = "A") => [{ question: "q", choices: { text, label }, answerKey }];
  for (
    const [name, rows, message] of [
      ["piqa", [piqa, { ...piqa, label: -1 }], /line 2, holds -1 in "label".* one of 0 \| 1/],
      ["piqa", [{ ...piqa, sol2: undefined }], /line 1, has no column "sol2"/],
      ["piqa", [{ ...piqa, goal: null }], /holds null in "goal"/],
      ["piqa", [], /no items/],
      ["arc_easy", arc(["a", "b"], ["A", "B"], "E"), /"E" in "answerKey".* one of A \| B/],
      ["arc_easy", arc(["a", "b", "c"], ["A", "B"]), /3 choices for 2 labels/],
      ["arc_easy", arc("a, b", ["A", "B"]), /"choices.text".* a list/],
      ["winogrande", [{ sentence: "No gap.", option1: "a", option2: "b", answer: "1" }], /"sentence".* with _/],
    ]
  ) await assert.rejects(read(name, rows), refusal(message));
  await assert.rejects(readQuestions({ name: "rte", file: FIXTURES }, { reporter: silent }), refusal(/no file/));
});

Deno.test("a tokenizer's BOS starts the context once, and what the model cannot score is refused", async () => {
  const tokenizer = await loadTokenizer(
    await openRepository(join(FIXTURES, "tokenizers/llama3"), { reporter: silent }),
  );
  const encode = (context, limits = {}) =>
    encodeOptions({ source: "row 1", answer: 0, options: [{ context, choice: "it is so" }] }, tokenizer, {
      context: 100,
      vocabulary: Infinity,
      ...limits,
    })[0];
  const { tokens, scored } = encode("Well");
  assert.equal(tokens.lastIndexOf(tokenizer.bos), 0);
  assert.equal(tokenizer.decode(tokens.slice(-scored)), " it is so");
  assert.deepEqual(encode(`${tokenizer.decode([tokenizer.bos])}Well`).tokens, tokens);
  assert.throws(() => encode("Well", { context: 2 }), refusal(/row 1, has a choice of \d+ tokens/));
  assert.throws(() => encode("Well", { vocabulary: 3 }), refusal(/only 3 tokens/));
});
