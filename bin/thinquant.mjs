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

/** Gives the flags, such as permissions, that the verb's task in deno.json passes to `deno run`. */
function runFlags(verb) {
  const { tasks } = JSON.parse(readFileSync(inPackage("deno.json"), "utf8"));
  const taskArgs = String(tasks[verb]).split(" ");
  // Without a known verb there is only the usage to print, for which any verb's flags will do.
  if (!taskArgs.includes(MAIN)) return runFlags("gc");
  return taskArgs.slice(taskArgs.indexOf("run") + 1, taskArgs.indexOf(MAIN));
}

/**
 * Gives the path of Deno's executable. The npm package "deno" finds it whether or not its install script ran.
 * package.json lists that package as optional, because Deno would write a plain dependency into deno.lock and use it
 * as the `deno` of every task.
 */
function denoExecutable() {
  if (process.versions.deno) return process.execPath;
  try {
    return createRequire(import.meta.url)("deno/install_api.cjs").runInstall();
  } catch (error) {
    fail(`${error.message.split("\n")[0]}. Install thinquant again with --include=optional.`);
  }
}

/** Gives the variables that make Deno trust the same certificates as Python and curl when it downloads libraries. */
function certificateVariables() {
  const { SSL_CERT_FILE, SSL_CERT_DIR, REQUESTS_CA_BUNDLE, CURL_CA_BUNDLE } = process.env;
  const isFile = (path) => path && existsSync(path) && statSync(path).isFile();
  const bundle = [REQUESTS_CA_BUNDLE, CURL_CA_BUNDLE, SSL_CERT_FILE].find(isFile);
  const variables = {};
  if (bundle) variables.DENO_CERT = bundle;
  // The system's certificate store reads these two variables, and fails every connection if either path is missing.
  const systemStoreWorks = (!SSL_CERT_FILE || isFile(SSL_CERT_FILE)) && (!SSL_CERT_DIR || existsSync(SSL_CERT_DIR));
  if (systemStoreWorks) variables.DENO_TLS_CA_STORE = "mozilla,system";
  return variables;
}

function fail(message) {
  console.error(`error: cannot start Deno: ${message}`);
  process.exit(1);
}

const args = process.argv.slice(2);
const flags = [...runFlags(args[0]), "--config", inPackage("deno.json"), "--frozen"];
const child = spawn(denoExecutable(), ["run", ...flags, inPackage(MAIN), ...args], {
  stdio: "inherit",
  env: {
    DENO_NO_UPDATE_CHECK: "1",
    // Messages that suggest a command start it with this.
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
