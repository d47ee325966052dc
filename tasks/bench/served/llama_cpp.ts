import { join, resolve } from "node:path";
import { InputError, RunError } from "../../../base/errors.ts";
import type { WindowFiles } from "../jobs/passes.ts";
import type { Runner } from "../runner.ts";
import type { Settings } from "../settings.ts";

/** Runs llama.cpp's programs, on all CPU cores. */
export class LlamaCpp {
  constructor(
    private readonly runner: Runner,
    private readonly settings: Pick<Settings, "llamaCpp" | "samples" | "seqLen" | "evalWindows">,
  ) {}

  /** Throws an `InputError` if the programs cannot be started. */
  async checkInstalled(): Promise<void> {
    try {
      await this.#run("Looking for llama.cpp", "llama-perplexity", ["--version"]);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      throw new InputError(`${error.message} Name its folder with --llama-cpp.`);
    }
  }

  /** Writes an importance matrix into `folder`, and returns its path. */
  async writeImatrix(model: string, { plainCalibration, tied }: WindowFiles, folder: string): Promise<string> {
    const path = join(folder, "imatrix.gguf");
    const args = ["-f", plainCalibration, "-o", path, "--no-ppl", "--parse-special"];
    // A tied head has no tensor of its own, so it cannot have an importance matrix.
    if (!tied) args.push("--process-output");
    const label = "served: computing an importance matrix";
    await this.#runOnWindows(label, "llama-imatrix", model, this.settings.samples, args);
    return path;
  }

  /** Quantizes the GGUF file `model` to the type that `preset` names, and writes the result to `out`. */
  async quantize(label: string, model: string, imatrix: string, preset: string, out: string): Promise<void> {
    await this.#run(label, "llama-quantize", ["--imatrix", imatrix, model, out, preset, navigator.hardwareConcurrency]);
  }

  /** Writes a model's logits for a text into `folder`, and returns their path. */
  async writeLogits(model: string, text: string, folder: string): Promise<string> {
    const path = join(folder, "logits.bin");
    const args = ["-f", text, "--kl-divergence-base", path];
    const label = "served: computing the dense model's logits";
    await this.#runOnWindows(label, "llama-perplexity", model, this.settings.evalWindows, args);
    return path;
  }

  /** Returns the mean KL divergence from saved `logits`. llama.cpp scores only the second half of each window. */
  async klDivergence(model: string, logits: string): Promise<number> {
    const args = ["--kl-divergence-base", logits, "--kl-divergence"];
    const label = "served: measuring the KL divergence";
    const output = await this.#runOnWindows(label, "llama-perplexity", model, this.settings.evalWindows, args);
    const kl = Number(/Mean\s+KLD:\s*(\S+)/.exec(output)?.[1]);
    if (!Number.isFinite(kl)) {
      throw new RunError(`llama-perplexity gave no KL divergence for ${model}. It needs at least 100 scored tokens.`);
    }
    return kl;
  }

  /** Runs a program that passes the first `windows` windows of a text through a model. */
  #runOnWindows(label: string, program: string, model: string, windows: number, args: string[]): Promise<string> {
    const { seqLen } = this.settings;
    const sizes = ["-c", seqLen, "-b", seqLen, "--chunks", windows, "-t", navigator.hardwareConcurrency];
    return this.#run(label, program, ["-m", model, ...sizes, "--no-escape", ...args]);
  }

  #run(label: string, program: string, args: (string | number)[]): Promise<string> {
    const folder = this.settings.llamaCpp;
    const path = folder ? resolve(folder, program) : program;
    return this.runner.runProgram(label, path, { args: args.map(String) });
  }
}
