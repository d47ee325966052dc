/** What a model card says of how far each program has been tested with a format. docs/export.md has the details. */
import type { Written } from "./format.ts";

/** The families that have been run in Ollama and in transformers.js. */
const WIDELY_RUN_FAMILIES = ["gpt2", "llama", "mistral", "qwen2", "qwen3", "phi3"];

/** Gives a few sentences for each of the programs that load a model of some `family`. */
export function testingOf({ consumers, testing }: Written, family: string): string[] {
  if (testing) return [...testing];
  const ranOnCpu = (program: string): string => `${program} has run files of this format on a CPU. It needs no GPU.`;
  const ranForSomeFamilies = (program: string): string =>
    WIDELY_RUN_FAMILIES.includes(family)
      ? ranOnCpu(program)
      : `${program} has run files of this format on a CPU, but none of this family. It needs no GPU.`;
  const sentences: Record<string, string> = {
    "llama.cpp": ranOnCpu("llama.cpp"),
    "Ollama": ranForSomeFamilies("Ollama"),
    "mlx-lm":
      "mlx-lm has run files of this format on a CPU, but not on the GPU of Apple silicon, which it is made for.",
    "ONNX Runtime": ranOnCpu("ONNX Runtime"),
    "transformers.js": ranForSomeFamilies("transformers.js"),
    "transformers": ranOnCpu("transformers"),
    "thinquant --rotations": ranOnCpu("thinquant"),
    "code that reads SpinQuant's R.bin": "SpinQuant has not been run. The file was only checked against its source.",
  };
  return consumers.flatMap((consumer) => sentences[consumer] ?? []);
}
