import { join, resolve } from "node:path";
import { InputError, RunError } from "../../../base/errors.ts";
import type { Written } from "../jobs/passes.ts";
import type { Lab } from "../lab.ts";
import type { Settings } from "../settings.ts";

/** llama.cpp's programs, on as many threads as we have. */
export class LlamaCpp {
  constructor(
    private readonly lab: Lab,
    private readonly settings: Pick<Settings, "llamaCpp" | "samples" | "seqLen" | "evalWindows">,
  ) {}

  /** Refuses to go on without the programs. */
  async check(): Promise<void> {
    await this.#run("Looking for llama.cpp", "perplexity", ["--version"]).catch((error) => {
      throw error instanceof InputError ? new InputError(`${error.message} Name its folder with --llama-cpp.`) : error;
    });
  }

  /** Gathers an importance matrix into `folder`, and gives its path. A tied head can have none. */
  async importance(model: string, { plainCalibration, tied }: Written, folder: string): Promise<string> {
    const path = join(folder, "imatrix.gguf");
    const more = ["-o", path, "--no-ppl", "--parse-special", ...(tied ? [] : ["--process-output"])];
    await this.#read("served: an importance matrix", "imatrix", model, this.settings.samples, [
      "-f",
      plainCalibration,
      ...more,
    ]);
    return path;
  }

  async quantize(label: string, model: string, matrix: string, preset: string, out: string): Promise<void> {
    await this.#run(label, "quantize", ["--imatrix", matrix, model, out, preset, navigator.hardwareConcurrency]);
  }

  /** Saves a model's predictions for a text into `folder`, and gives their path. */
  async logits(model: string, text: string, folder: string): Promise<string> {
    const path = join(folder, "logits.bin");
    const args = ["-f", text, "--kl-divergence-base", path];
    await this.#read("served: the dense model's logits", "perplexity", model, this.settings.evalWindows, args);
    return path;
  }

  /** The mean KL divergence from saved `logits`, over the second half of each window. */
  async divergence(model: string, logits: string): Promise<number> {
    const args = ["--kl-divergence-base", logits, "--kl-divergence"];
    const printed = await this.#read("served: KL", "perplexity", model, this.settings.evalWindows, args);
    const found = Number(/Mean\s+KLD:\s*(\S+)/.exec(printed)?.[1]);
    if (!Number.isFinite(found)) {
      throw new RunError(`llama-perplexity gave no KL for ${model}: it needs 100 scored tokens.`);
    }
    return found;
  }

  #read(label: string, tool: string, model: string, windows: number, args: string[]): Promise<string> {
    const { seqLen } = this.settings;
    const sizes = ["-c", seqLen, "-b", seqLen, "--chunks", windows, "-t", navigator.hardwareConcurrency];
    return this.#run(label, tool, ["-m", model, ...sizes, "--no-escape", ...args]);
  }

  #run(label: string, tool: string, args: (string | number)[]): Promise<string> {
    const [{ llamaCpp }, name] = [this.settings, `llama-${tool}`];
    return this.lab.command(label, llamaCpp ? resolve(llamaCpp, name) : name, { args: args.map(String) });
  }
}
