import assert from "node:assert/strict";
import { summarize } from "../../../tasks/pipeline/summary.ts";
import { task } from "../../support/cli.ts";
import { flagsOf } from "../../../tasks/cli/command_line.ts";
import { quickOptions, tempFolder, textFile } from "../../support/runs.ts";

Deno.test("the sentence on the loss goes by the text that lost most", () => {
  const score = (quantized, kl) => ({ dense: 2, quantized, kl, top1: 0.75, windows: 1, windowLength: 8 });
  const options = { model: "toy", bits: "a4", rotation: "none" };
  const of = (perplexity) => summarize({ options, perplexity, tasks: {}, stages: [], peakMemoryBytes: 1 });
  assert.match(
    of({ a: score(2.1, 0.05), b: score(3, 0.4) }),
    /^A severe loss: on b, KL is 0\.400, perplexity is 50% worse, and 25% of top tokens change\.$/m,
  );
  assert.match(of({ a: score(1.99, 0.001) }), /^Hardly any loss: on a, KL is 0\.001, perplexity is 0\.5% better/m);
});

Deno.test("a first run fits a screen, and a shell runs the export that it names", async () => {
  const [folder, options] = [tempFolder(), await quickOptions("gpt2", { eval: [textFile("held out")] })];
  const { code, stdout, stderr } = await task("pipeline", flagsOf(options), folder);
  assert.equal(code, 0, stderr);
  const lines = (stderr + stdout).trimEnd().split("\n");
  // A real model adds its download, its hash and the run's pace.
  assert(lines.length <= 24 - 3, lines.join("\n"));
  assert.deepEqual(lines.filter((line) => line.length > 100 && !line.includes(options.model)), []);
  const command = /^Export: +(?:deno|npx -y deno@[\d.]+) (.*)/m.exec(stdout)[1];
  const shell = new Deno.Command("sh", {
    args: ["-c", `unset INIT_CWD; "$0" ${command}`, Deno.execPath()],
    cwd: folder,
  }).outputSync();
  assert.match(new TextDecoder().decode(shell.stdout), /From the store: capture, .* eval\.[^]*Wrote .*quantized-onnx/);
});
