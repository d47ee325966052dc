/** `fetch` against a mock of the hub. Commands run as child processes, since the hub's settings are their variables. */
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { DEFINITIONS } from "../../../formats/zero_shot/definitions.ts";
import { digestsOf } from "../../../tasks/export/output_folder.ts";
import { adapterAlone } from "../../models/adapters.ts";
import { deno, flagsOf, projectFile } from "../../support/cli.ts";
import { MockHub } from "../../support/mock_hub.ts";
import { tempFolder } from "../../support/runs.ts";
import { tinyModel } from "../../support/tiny_models.ts";
import { wideModel } from "../export/support.ts";

const fixture = (path) => Deno.readFileSync(projectFile(`tests/fixtures/${path}`));

const SMALL_FILES = {
  "generation_config.json": '{"eos_token_id": [0, 7], "do_sample": true, "temperature": 0.6}',
  "README.md": "---\nlicense: mit\n---\n",
  "LICENSE": "The licence.",
  "NOTICE": "A notice.",
  "chat_template.jinja": "{% for m in messages %}{{ m.content }}{% endfor %}",
  "additional_chat_templates/rag.jinja": "{{ documents }}",
  "notes/usage.txt": "A file in a folder.",
};

function putFolder(hub, repository, folder) {
  for (const name of readdirSync(folder)) hub.put(repository, name, Deno.readFileSync(join(folder, name)));
}

function thinquant(verb, options, hub, variables = {}) {
  const hubVariables = {
    HF_ENDPOINT: hub.endpoint,
    HF_HOME: hub.home,
    HF_HUB_CACHE: "",
    HF_HUB_OFFLINE: "",
    HF_TOKEN: "",
  };
  const args = ["run", "-A", "--config", projectFile("deno.json"), projectFile("tasks/main.ts"), verb];
  return deno([...args, ...flagsOf(options), "--json"], tempFolder(), { ...hubVariables, ...variables });
}

async function resultOf(command) {
  const { code, stdout, stderr } = await command;
  assert.equal(code, 0, stderr);
  return { ...JSON.parse(stdout), stderr };
}

Deno.test("with an empty cache, fetch and an offline export give the files of an export with the network", async () => {
  await using hub = Object.assign(new MockHub(), { pageSize: 4 });
  putFolder(hub, "owner/name", await wideModel("llama3"));
  for (const [name, text] of Object.entries(SMALL_FILES)) hub.put("owner/name", name, text);
  hub.put("owner/name", "pytorch_model.bin", "Other weights.");
  for (const split of ["train", "test"]) {
    const file = `wikitext-2-raw-v1/${split}-00000-of-00001.parquet`;
    hub.put("datasets/Salesforce/wikitext", file, fixture("text/wikitext.parquet"));
  }
  hub.put("datasets/allenai/ai2_arc", DEFINITIONS.arc_easy.file, fixture("tasks/arc_easy.parquet"));
  const texts = { calibration: "wikitext2", eval: "wikitext2", tasks: "arc_easy", taskLimit: 1 };
  const sizes = { samples: 1, seqLen: 8, evalWindows: 1, threads: 1, device: "cpu" };
  const store = join(tempFolder(), "store");
  const options = { model: "owner/name", preset: "q6_k,fp8", weights: "rtn", ...texts, ...sizes, store };

  const onlineFolder = tempFolder();
  await resultOf(thinquant("export", { ...options, out: onlineFolder }, hub, { HF_HOME: tempFolder() }));
  const offlineFolder = tempFolder();
  const fetched = await resultOf(thinquant("fetch", { ...options, out: offlineFolder }, hub));
  assert.deepEqual([fetched.cache, fetched.texts, fetched.tasks], [join(hub.home, "hub"), ["wikitext2"], ["arc_easy"]]);
  assert.deepEqual(fetched.models.map(({ name }) => name), ["owner/name"]);
  assert(!hub.requests.some(({ method, path }) => method === "GET" && path.endsWith(".bin")));

  // The variable for the offline mode stays unset, so a request would be seen.
  hub.requests.length = 0;
  const { stderr } = await resultOf(thinquant("export", { ...options, out: offlineFolder }, hub));
  assert.deepEqual(hub.requests, []);
  assert.doesNotMatch(stderr, /cache/);
  const files = await digestsOf(offlineFolder);
  assert.deepEqual(files, await digestsOf(onlineFolder));
  for (const name of Object.keys(SMALL_FILES)) assert(Object.keys(files).some((path) => path.endsWith(name)), name);
  assert.match(Deno.readTextFileSync(join(offlineFolder, "README.md")), /license: "?mit/);
});

Deno.test("fetch gets an adapter's base, and without the hub it succeeds only if the cache is complete", async () => {
  await using hub = new MockHub();
  const adapter = await adapterAlone("mica", { base_model_name_or_path: "owner/name" });
  putFolder(hub, "owner/adapter", adapter);
  putFolder(hub, "owner/name", await tinyModel("mistral"));
  hub.put("owner/name", "generation_config.json", "{}");
  const options = { model: "owner/adapter", executor: "slurm", partition: "gpu" };
  const { models } = await resultOf(thinquant("fetch", options, hub));
  assert.equal(models[0].base, "owner/name");

  const offline = () => thinquant("fetch", options, hub, { HF_HUB_OFFLINE: "1" });
  assert.deepEqual((await resultOf(offline())).models, models);
  Deno.removeSync(hub.cached("snapshots", "a".repeat(40), "generation_config.json"));
  const { code, stderr } = await offline();
  assert.equal(code, 2);
  assert.match(stderr, /Cannot get generation_config.json of owner\/name/);
});
