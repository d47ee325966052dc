#!/usr/bin/env node
/** The installed `thinquant` command: starts tasks/main.ts in Deno as `deno task` would, but in the user's folder. */
import { spawn } from "node:child_process";
import { existsSync, readFileSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { constants } from "node:os";
import process from "node:process";
import { fileURLToPath } from "node:url";

const MAIN = "tasks/main.ts";
const SIGNALS = process.platform === "win32" ? ["SIGINT", "SIGBREAK"] : ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"];

const inPackage = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));

/** The flags, permissions among them, that the verb's task gives `deno run`. */
function runFlags(verb) {
  const { tasks } = JSON.parse(readFileSync(inPackage("deno.json"), "utf8"));
  const words = String(tasks[verb]).split(" ");
  // Without a known verb there is only the usage to print, which any verb's flags will do.
  return words.includes(MAIN) ? words.slice(words.indexOf("run") + 1, words.indexOf(MAIN)) : runFlags("gc");
}

/**
 * Deno's executable. The npm package finds it whether or not its install script ran. package.json calls that package
 * optional because Deno takes over a plain dependency, into deno.lock and as the `deno` of every task.
 */
function runtime() {
  if (process.versions.deno) return process.execPath;
  try {
    return createRequire(import.meta.url)("deno/install_api.cjs").runInstall();
  } catch (error) {
    fail(`${error.message.split("\n")[0]}. Install thinquant again with --include=optional.`);
  }
}

/** Has Deno trust for its own downloads, the libraries of a first run, what Python and curl trust. */
function certificateVariables() {
  const { SSL_CERT_FILE, SSL_CERT_DIR, REQUESTS_CA_BUNDLE, CURL_CA_BUNDLE } = process.env;
  const isFile = (path) => path && existsSync(path) && statSync(path).isFile();
  const bundle = [REQUESTS_CA_BUNDLE, CURL_CA_BUNDLE, SSL_CERT_FILE].find(isFile);
  // The system's store follows these two, and fails every connection if one of them names nothing.
  const usable = (!SSL_CERT_FILE || isFile(SSL_CERT_FILE)) && (!SSL_CERT_DIR || existsSync(SSL_CERT_DIR));
  return { ...(bundle && { DENO_CERT: bundle }), ...(usable && { DENO_TLS_CA_STORE: "mozilla,system" }) };
}

function fail(message) {
  console.error(`error: cannot start Deno: ${message}`);
  process.exit(1);
}

const args = process.argv.slice(2);
const flags = [...runFlags(args[0]), "--config", inPackage("deno.json"), "--frozen"];
const child = spawn(runtime(), ["run", ...flags, inPackage(MAIN), ...args], {
  stdio: "inherit",
  env: {
    DENO_NO_UPDATE_CHECK: "1",
    // A run spells the commands that it suggests with this.
    THINQUANT_COMMAND: process.env.npm_command === "exec" ? "npx thinquant" : "thinquant",
    ...certificateVariables(),
    ...process.env,
  },
});
const forward = (signal) => child.kill(signal);
for (const signal of SIGNALS) process.on(signal, forward);
child.on("error", (error) => fail(error.message));
child.on("exit", (code, signal) => {
  process.exitCode = code ?? 128 + constants.signals[signal];
  // A shell stops its script at Ctrl-C only if the command died of the signal.
  if (SIGNALS.includes(signal)) {
    process.off(signal, forward);
    process.kill(process.pid, signal);
  }
});
