import type { Command } from "commander";
import type { Options } from "../options/schema.ts";
import { printable, terminalReporter } from "../../workflow/progress.ts";
import { numberOrText, withRunFlags } from "../cli/flags.ts";
import type { Verb } from "../cli/verb.ts";
import {
  DEMO,
  generate,
  GENERATE_DEFAULTS,
  type GenerateControl,
  type GenerateOptions,
  type Generation,
} from "./generate.ts";

const { maxTokens, temperature, sampleSeed, resident } = GENERATE_DEFAULTS;

export default {
  description: "Continues a prompt with the quantized model. It first runs any stage whose result is not in the store.",
  flags(program): Command {
    program.optionsGroup("Generation:")
      .option("--prompt <text>", `the text to continue (default: sample from "${DEMO.prompt}")`)
      .option("--chat", "send the prompt as a user's message, through the model's chat template")
      .option(
        "--max-tokens <number>",
        `how many tokens to generate (default: the model's, or ${maxTokens})`,
        numberOrText,
      )
      .option(
        "--temperature <number>",
        `0 means greedy decoding (default: the model's, or ${temperature})`,
        numberOrText,
      )
      .option("--sample-seed <number>", `the seed for sampling (default: ${sampleSeed})`, numberOrText)
      .option("--compare", "let the dense model continue the prompt too")
      .option("--resident <GiB>", `weights kept in memory between tokens (default: ${resident})`, numberOrText);
    // With --json, the generated text must not be streamed into the JSON on standard output.
    return withRunFlags(program).on("option:json", () => program.setOptionValue("quiet", true));
  },
  async work({ quiet, ...options }): Promise<Generation> {
    const reporter = terminalReporter();
    const streaming = quiet ? {} : streamToStdout(options);
    const result = await generate(options, { reporter, ...streaming });
    const onlyWhitespace = /^\s{8,}$/.test(result.quantized.text);
    if (result.options.temperature === 0 && onlyWhitespace) {
      reporter.info("Greedy decoding gave only whitespace. Try --temperature 1 to sample other tokens too.");
    }
    return result;
  },
  // The text has already been streamed, so this only ends its line and adds the outcome of --compare.
  show({ quantized, dense }): string {
    if (!dense) return "";
    const index = firstDifference(quantized.tokens, dense.tokens);
    if (index === undefined) return "\n\nThe texts are the same.";
    return `\n\nThe texts first differ at token ${index + 1}.`;
  },
} satisfies Verb<Partial<GenerateOptions & Options> & { quiet?: boolean }, Generation>;

/** Returns the callbacks that print the prompt and then each piece of text as it is generated. */
function streamToStdout({ compare, chat }: Partial<GenerateOptions>): GenerateControl {
  return {
    onStart(model, prompt): void {
      // The dense model comes second, so its heading is set off from the quantized model's text.
      if (model === "dense") write("\n\n");
      if (compare) write(`--- ${model} ---\n`);
      write(chat ? `${prompt}\n\n` : prompt);
    },
    onText: write,
  };
}

/** Returns the first index at which two sequences of tokens differ, or undefined if they are equal. */
function firstDifference(a: readonly number[], b: readonly number[]): number | undefined {
  for (let index = 0; index < Math.max(a.length, b.length); index++) {
    if (a[index] !== b[index]) return index;
  }
  return undefined;
}

/** Prints text without buffering. Tabs and newlines are kept, and no other control character reaches the terminal. */
function write(text: string): void {
  const safeText = text.replaceAll("\r", "").split("\t").map(printable).join("\t");
  let bytes = new TextEncoder().encode(safeText);
  try {
    while (bytes.length > 0) {
      const written = Deno.stdout.writeSync(bytes);
      bytes = bytes.subarray(written);
    }
  } catch (error) {
    // A reader such as `head` closes the pipe when it has read enough, which is not a failure.
    if (error instanceof Deno.errors.BrokenPipe) Deno.exit(0);
    throw error;
  }
}
