import { join, resolve } from "node:path";
import { InputError, messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { flagsOf } from "../cli/command_line.ts";
import type { ExportOptions } from "../export/export.ts";
import type { Result } from "../pipeline/result.ts";
import type { Jobs } from "./job.ts";
import { secondsSince, type Timing } from "./timing.ts";

const PROJECT_ROOT = resolve(import.meta.dirname!, "..", "..");
const SIGNALS: Deno.Signal[] = Deno.build.os === "windows" ? ["SIGINT"] : ["SIGINT", "SIGTERM"];

/** These variables are removed for Python, because they could restrict NumPy to the kernels of an older CPU. */
const SLOWING_VARIABLES = ["OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"];

/** How many lines of a failed child's standard error are quoted. The cause is usually at the end. */
const QUOTED_ERROR_LINES = 12;

/**
 * Runs each measurement as a child process, and owns the temporary folder that they work in. On Linux a child
 * inherits its parent's peak memory, so the process that holds a runner must do no heavy work itself.
 */
export class Runner implements AsyncDisposable {
  readonly #tempRoot = Deno.makeTempDirSync({ prefix: "thinquant-bench-" });
  readonly #abortController = new AbortController();
  readonly #onSignal = (): void => this.#abortController.abort();

  constructor(readonly reporter: Reporter) {
    for (const signal of SIGNALS) Deno.addSignalListener(signal, this.#onSignal);
  }

  /** Whether the user has asked to stop. The running child is then ended, and no other starts. */
  get interrupted(): boolean {
    return this.#abortController.signal.aborted;
  }

  /** Creates an empty folder. It is removed when it is disposed of, or at the latest when the runner is. */
  tempFolder(): { path: string } & AsyncDisposable {
    const path = Deno.makeTempDirSync({ dir: this.#tempRoot });
    return { path, [Symbol.asyncDispose]: () => Deno.remove(path, { recursive: true }) };
  }

  /** Runs one of thinquant's commands, and returns its timing and its JSON result. */
  async runVerb(
    label: string,
    verb: string,
    options: Partial<ExportOptions>,
  ): Promise<{ timing: Timing; result: Result }> {
    const startTime = performance.now();
    const result = await this.#runDeno<Result>(label, "tasks/main.ts", [verb, "--json", ...flagsOf(options)]);
    const seconds = secondsSince(startTime);
    const stages = Object.fromEntries(result.stages.map(({ name, seconds }) => [name, seconds]));
    return { timing: { seconds, peakMemoryBytes: result.peakMemoryBytes, stages }, result };
  }

  /** Calls one of the functions that job.ts lists, in a child process. It is stopped after `maxSeconds`. */
  runJob<Name extends keyof Jobs>(
    label: string,
    name: Name,
    input: Parameters<Jobs[Name]>[0],
    maxSeconds?: number,
  ): Promise<Awaited<ReturnType<Jobs[Name]>>> {
    const timeout = maxSeconds === undefined ? undefined : AbortSignal.timeout(Math.max(0, 1000 * maxSeconds));
    return this.#runDeno(label, "tasks/bench/job.ts", [name, JSON.stringify(input ?? null)], timeout);
  }

  /** Runs a script from peers/ on all CPU cores, with the hub offline, and returns the JSON that it prints. */
  async runPython<Output>(label: string, python: string, script: string, args: (string | number)[]): Promise<Output> {
    const inherited = Object.entries(Deno.env.toObject()).filter(([name]) => !SLOWING_VARIABLES.includes(name));
    const threads = `${navigator.hardwareConcurrency}`;
    const output = await this.runProgram(label, python, {
      args: [join(PROJECT_ROOT, "tasks/bench/peers", script), ...args.map(String)],
      cwd: this.#tempRoot,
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
    });
    return parseLastObject(output);
  }

  /** Runs a program and returns its standard output. Exit code 2 means wrong input, and throws an `InputError`. */
  async runProgram(label: string, program: string, options: Deno.CommandOptions): Promise<string> {
    if (this.interrupted) throw new RunError("Interrupted.");
    this.reporter.info(label);
    const stopSignals = [this.#abortController.signal, options.signal].filter((signal) => signal !== undefined);
    const command = new Deno.Command(program, { ...options, stdin: "null", signal: AbortSignal.any(stopSignals) });
    const { code, signal, stdout, stderr } = await Promise.try(() => command.output()).catch((error) => {
      throw new InputError(`Cannot start ${program}: ${messageOf(error)}.`);
    });
    if (code === 0) return new TextDecoder().decode(stdout);
    if (this.interrupted) throw new RunError("Interrupted.");
    if (options.signal?.aborted) throw new RunError(`"${label}" ran out of time.`);
    const errorLines = new TextDecoder().decode(stderr).trim().split("\n");
    if (code === 2) throw new InputError(errorLines.at(-1)!.replace(/^error: /, ""));
    const status = signal ?? `exit code ${code}`;
    throw new RunError(`"${label}" ended with ${status}:\n${errorLines.slice(-QUOTED_ERROR_LINES).join("\n")}`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Deno.remove(this.#tempRoot, { recursive: true });
    for (const signal of SIGNALS) Deno.removeSignalListener(signal, this.#onSignal);
  }

  async #runDeno<Output>(label: string, script: string, args: string[], signal?: AbortSignal): Promise<Output> {
    const denoArgs = [
      "run",
      "-q",
      "--config",
      join(PROJECT_ROOT, "deno.json"),
      "-P=run",
      join(PROJECT_ROOT, script),
      ...args,
    ];
    const env = { INIT_CWD: Deno.cwd() };
    const output = await this.runProgram(label, Deno.execPath(), { args: denoArgs, env, signal });
    return parseLastObject(output);
  }
}

/** Parses the JSON object at the end of a child's output, and skips whatever its libraries logged before it. */
function parseLastObject<Output>(output: string): Output {
  return JSON.parse(output.slice(output.lastIndexOf("\n{") + 1));
}
