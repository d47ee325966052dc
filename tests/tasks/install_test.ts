/** Installs the working tree in each documented way, outside it. npm needs its registry or a warm cache for `deno`. */
import assert from "node:assert/strict";
import { delimiter, dirname, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import config from "../../deno.json" with { type: "json" };
import manifest from "../../package.json" with { type: "json" };
import { newCertificates } from "../support/certificates.ts";
import { tinyModel } from "../support/tiny_models.ts";

const ROOT = resolve(import.meta.dirname, "../..");
const RUN = { model: await tinyModel("llama3"), samples: 2, evalWindows: 1, seqLen: 32, directions: 64, device: "cpu" };
const FLAGS = Object.entries(RUN).flatMap(([name, value]) => [
  `--${name.replace(/[A-Z]/, (letter) => `-${letter.toLowerCase()}`)}`,
  `${value}`,
]);

function attempt(cwd, command, args, env = {}) {
  const { code, stdout, stderr } = new Deno.Command(command, { cwd, args, env }).outputSync();
  return { code, stdout: new TextDecoder().decode(stdout), stderr: new TextDecoder().decode(stderr) };
}

function run(...given) {
  const { code, stdout, stderr } = attempt(...given);
  assert.equal(code, 0, stderr);
  return stdout;
}

/** A test with an empty folder, whose name has a space in it. */
function test(name, body) {
  Deno.test({ name, ignore: Deno.build.os === "windows" }, async () => {
    const folder = await Deno.realPath(await Deno.makeTempDir({ prefix: "thinquant user " }));
    try {
      await body(folder);
    } finally {
      await Deno.remove(folder, { recursive: true });
    }
  });
}

function npmInstall(folder, ...args) {
  run(folder, "npm", ["install", "--prefer-offline", "--no-audit", "--no-fund", ...args]);
}

/** An environment whose PATH holds Node and no Deno. */
function onlyNode(folder) {
  const path = join(folder, "path");
  Deno.mkdirSync(path);
  Deno.symlinkSync(run(folder, "node", ["-p", "process.execPath"]).trim(), join(path, "node"));
  return { PATH: path };
}

/** Runs the pipeline with a text and a store that are relative to the user's folder. */
function checkPipeline(folder, command, env) {
  const cwd = join(folder, "work");
  Deno.mkdirSync(cwd);
  Deno.writeTextFileSync(join(cwd, "my text.txt"), "Words that only this folder holds, enough to fill a window.");
  const { perplexity, stages } = JSON.parse(
    run(cwd, command, ["pipeline", ...FLAGS, "--eval", "my text.txt", "--json"], env),
  );
  const { dense, quantized } = perplexity["my text"];
  assert(dense > 1 && quantized > 1 && dense !== quantized);
  assert.equal(stages.length, 8);
  assert(stages.every(({ path }) => path.startsWith(join(cwd, ".thinquant"))));
  assert.equal(attempt(cwd, command, ["pipeline", "--bits", "w9"], env).code, 2);
}

/** Stops a command while it works, and checks that it dies of the signal and leaves no process behind. */
async function checkSignal(folder, command, env, signal) {
  const args = ["pipeline", ...FLAGS, "--samples", "2000", "--store", "long"];
  const child = new Deno.Command(command, { cwd: folder, args, env, stdout: "piped", stderr: "piped" }).spawn();
  const reader = child.stderr.getReader();
  await reader.read();
  child.kill(signal);
  // The pipes close only when Deno, which shares them, is gone too.
  while (!(await reader.read()).done);
  assert.equal(await new Response(child.stdout).text(), "");
  assert.equal((await child.status).signal, signal);
}

Deno.test("package.json has deno.json's version, and nothing that Deno would take over", () => {
  assert.equal(manifest.version, config.version);
  assert.deepEqual(["dependencies", "devDependencies", "scripts"].filter((key) => key in manifest), []);
});

test("a tarball gives a global command on a machine with only Node, without install scripts", async (folder) => {
  const tarball = run(ROOT, "npm", ["pack", "--silent", "--pack-destination", folder]).trim();
  npmInstall(folder, "--global", "--prefix", folder, "--ignore-scripts", `./${tarball}`);
  const [command, env] = [join(folder, "bin/thinquant"), onlyNode(folder)];
  checkPipeline(folder, command, env);
  assert.match(run(folder, command, [], env), /^ +pipeline +Quantizes/m);
  assert.equal(attempt(folder, command, ["constructor"], env).code, 2);
  for (const signal of ["SIGINT", "SIGTERM"]) await checkSignal(folder, command, env, signal);

  // In the place of the program, a probe of what Deno trusts, as it does when it fetches libraries.
  const { authority, ...tls } = newCertificates();
  const bundle = join(folder, "company.pem");
  Deno.writeTextFileSync(bundle, authority);
  Deno.writeTextFileSync(
    join(folder, "lib/node_modules/thinquant/tasks/main.ts"),
    `const tls = { hostname: "127.0.0.1", port: 0, onListen() {}, ...${JSON.stringify(tls)} };
     const { addr } = Deno.serve(tls, () => new Response());
     Deno.exit(await fetch("https://127.0.0.1:" + addr.port).then(() => 0, () => 3));`,
  );
  const none = { SSL_CERT_FILE: "", REQUESTS_CA_BUNDLE: "", CURL_CA_BUNDLE: "", NO_PROXY: "*" };
  const trusting = [{}, { SSL_CERT_FILE: bundle }, { REQUESTS_CA_BUNDLE: bundle, SSL_CERT_FILE: "gone.pem" }];
  assert.deepEqual(trusting.map((set) => attempt(folder, command, ["gc"], { ...env, ...none, ...set }).code), [
    3,
    0,
    0,
  ]);
});

test("a git URL gives the command in a project, whatever that project's own configuration", (folder) => {
  const repository = join(folder, "thinquant.git");
  run(folder, "git", ["init", "--quiet", "--bare", repository]);
  const git = [
    "--git-dir",
    repository,
    "--work-tree",
    ROOT,
    "-c",
    "user.name=test",
    "-c",
    "user.email=test@example.com",
  ];
  run(ROOT, "git", [...git, "add", "--all"]);
  run(ROOT, "git", [...git, "commit", "--quiet", "--no-gpg-sign", "--message", "The working tree"]);
  Deno.writeTextFileSync(join(folder, "package.json"), "{}");
  Deno.writeTextFileSync(join(folder, "deno.json"), '{ "imports": { "zod": "./missing.ts" } }');
  npmInstall(folder, `git+${pathToFileURL(repository)}`);
  checkPipeline(folder, join(folder, "node_modules/.bin/thinquant"), onlyNode(folder));
});

test("deno install gives the command from a checkout", (folder) => {
  const flags = ["--no-config", "--allow-read", "--allow-env", "--allow-run"];
  run(ROOT, Deno.execPath(), ["install", "--global", "--root", folder, ...flags, "bin/thinquant.mjs"]);
  const env = { PATH: [dirname(Deno.execPath()), Deno.env.get("PATH")].join(delimiter) };
  checkPipeline(folder, join(folder, "bin/thinquant"), env);
});

test("another Deno project imports the library through a link", (folder) => {
  Deno.writeTextFileSync(join(folder, "deno.json"), JSON.stringify({ links: [ROOT] }));
  Deno.writeTextFileSync(join(folder, "text.txt"), "Words of the other project, over and over. ".repeat(9));
  const options = { ...RUN, calibration: "text.txt", eval: ["text.txt"] };
  Deno.writeTextFileSync(
    join(folder, "main.ts"),
    `import { runPipeline } from "${config.name}";
     console.log((await runPipeline(${JSON.stringify(options)})).perplexity.text.quantized);`,
  );
  assert(Number(run(folder, Deno.execPath(), ["run", "--allow-all", "main.ts"], { NO_COLOR: "1" })) > 1);
});
