import { join, resolve } from "node:path";
import { InputError, messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { flagOf } from "../options/schema.ts";
import type { ExportOptions } from "../export/export.ts";
import type { Result } from "../pipeline/result.ts";
import type { Jobs } from "./job.ts";
import { secondsSince, type Timing } from "./timing.ts";

const ROOT = resolve(import.meta.dirname!, "..", "..");
const SIGNALS: Deno.Signal[] = Deno.build.os === "windows" ? ["SIGINT"] : ["SIGINT", "SIGTERM"];

/** These would hold NumPy to the kernels of an older CPU. */
const HANDICAPS = ["OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"];

/**
 * Runs each measurement as a child process, and owns the temporary folder that they work in. A child's peak memory
 * starts from its parent's on Linux, so the process that holds a lab must do no heavy work itself.
 */
export class Lab implements AsyncDisposable {
  readonly #root = Deno.makeTempDirSync({ prefix: "thinquant-bench-" });
  readonly #stop = new AbortController();
  readonly #onSignal = (): void => this.#stop.abort();

  constructor(readonly reporter: Reporter) {
    for (const signal of SIGNALS) Deno.addSignalListener(signal, this.#onSignal);
  }

  /** Whether the user has asked to stop. The running child is then ended, and no other starts. */
  get interrupted(): boolean {
    return this.#stop.signal.aborted;
  }

  /** A new empty folder, which disposing removes. */
  folder(): { path: string } & AsyncDisposable {
    const path = Deno.makeTempDirSync({ dir: this.#root });
    return { path, [Symbol.asyncDispose]: () => Deno.remove(path, { recursive: true }) };
  }

  /** Runs a verb of the command line. */
  async verb(
    label: string,
    verb: string,
    options: Partial<ExportOptions>,
  ): Promise<{ timing: Timing; result: Result }> {
    const flags = Object.entries(options).map(([name, value]) => `${flagOf(name)}=${value}`);
    const started = performance.now();
    const result = await this.#deno<Result>(label, "tasks/main.ts", [verb, "--json", ...flags]);
    const seconds = secondsSince(started);
    const stages = Object.fromEntries(result.stages.map(({ name, seconds }) => [name, seconds]));
    return { timing: { seconds, peakMemoryBytes: result.peakMemoryBytes, stages }, result };
  }

  /** Calls one of the functions of job.ts. */
  job<Name extends keyof Jobs>(
    label: string,
    name: Name,
    input: Parameters<Jobs[Name]>[0],
  ): Promise<Awaited<ReturnType<Jobs[Name]>>> {
    return this.#deno(label, "tasks/bench/job.ts", [name, JSON.stringify(input)]);
  }

  /** Runs a script of peers/, with no network and on as many threads as we have. */
  async python<Output>(label: string, python: string, script: string, args: (string | number)[]): Promise<Output> {
    const inherited = Object.entries(Deno.env.toObject()).filter(([name]) => !HANDICAPS.includes(name));
    const threads = `${navigator.hardwareConcurrency}`;
    return lastObject(
      await this.command(label, python, {
        args: [join(ROOT, "tasks/bench/peers", script), ...args.map(String)],
        cwd: this.#root,
        clearEnv: true,
        env: {
          ...Object.fromEntries(inherited),
          OMP_NUM_THREADS: threads,
          MKL_NUM_THREADS: threads,
          OPENBLAS_NUM_THREADS: threads,
          CUDA_VISIBLE_DEVICES: "",
          HF_HUB_OFFLINE: "1",
          HF_HUB_DISABLE_TELEMETRY: "1",
          PYTHONDONTWRITEBYTECODE: "1",
        },
      }),
    );
  }

  /** Runs a program to its end, and returns what it printed. Exit code 2 stands for a fault in the input. */
  async command(label: string, program: string, options: Deno.CommandOptions): Promise<string> {
    if (this.interrupted) throw new RunError("Interrupted.");
    this.reporter.info(label);
    const command = new Deno.Command(program, { ...options, stdin: "null", signal: this.#stop.signal });
    const { code, signal, stdout, stderr } = await Promise.try(() => command.output()).catch((error) => {
      throw new InputError(`Cannot start ${program}: ${messageOf(error)}.`);
    });
    if (code === 0) return new TextDecoder().decode(stdout);
    if (this.interrupted) throw new RunError("Interrupted.");
    const lines = new TextDecoder().decode(stderr).trim().split("\n");
    if (code === 2) throw new InputError(lines.at(-1)!.replace(/^error: /, ""));
    throw new RunError(`"${label}" ended with ${signal ?? `exit code ${code}`}:\n${lines.slice(-12).join("\n")}`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Deno.remove(this.#root, { recursive: true });
    for (const signal of SIGNALS) Deno.removeSignalListener(signal, this.#onSignal);
  }

  async #deno<Output>(label: string, script: string, args: string[]): Promise<Output> {
    const run = ["run", "-q", "--config", join(ROOT, "deno.json"), "-P=run", join(ROOT, script), ...args];
    return lastObject(await this.command(label, Deno.execPath(), { args: run, env: { INIT_CWD: Deno.cwd() } }));
  }
}

/** The JSON object that ends a child's output, after whatever its libraries logged. */
function lastObject<Output>(output: string): Output {
  return JSON.parse(output.slice(output.lastIndexOf("\n{") + 1));
}
