import type { Command } from "commander";
import { terminalReporter } from "../../workflow/progress.ts";
import { withFlagsOf } from "../cli/flags.ts";
import type { Verb } from "../cli/verb.ts";
import { flagOf } from "../options/schema.ts";
import { compare, type CompareOptions, SHARED_OPTIONS } from "./compare.ts";
import type { Comparison } from "./result.ts";
import { showComparison } from "./show.ts";
import { DEFAULT_TOKENS } from "./texts.ts";

/** The help of the shared flags whose defaults are not those of a run. */
const OWN_HELP = {
  model: "the dense model that the files were made from: a Hugging Face id, with an optional @revision, or a folder",
  seqLen: "the number of tokens in a window (default: 512, or the context of a model with learned positions)",
  evalWindows: `the number of windows to score of each text (default: those of its first ${DEFAULT_TOKENS} tokens)`,
};

export default {
  description: "Scores GGUF files and exported folders against the dense model, and plots their KL against their size.",
  flags(program): Command {
    program.argument("<file...>", "a GGUF file, or a folder with exports or GGUF files")
      .optionsGroup("Comparison:")
      .option("--like-llama-cpp", "score the tokens that llama-perplexity does: the second half of each window")
      .option("--out <file>", "the plot to write", "compare.svg");
    withFlagsOf(program, SHARED_OPTIONS);
    for (const [name, help] of Object.entries(OWN_HELP)) {
      program.options.find(({ long }) => long === flagOf(name))!.description = help;
    }
    // A verb's work is given only its flags, so the files become one.
    return program.action((files) => void program.setOptionValue("files", files));
  },
  work: (options) => compare(options, { reporter: terminalReporter() }),
  show: showComparison,
} satisfies Verb<CompareOptions, Comparison>;
