import type { Options } from "../options/schema.ts";
import { printable, terminalReporter } from "../../workflow/progress.ts";
import { numberOrText, withRunFlags } from "../cli/flags.ts";
import type { Verb } from "../cli/verb.ts";
import { generate, GENERATE_DEFAULTS, type GenerateOptions, type Generation, SAMPLE } from "./generate.ts";

const { maxTokens, temperature, sampleSeed, resident } = GENERATE_DEFAULTS;

export default {
  description: "Continues a prompt with the quantized model, after the stages that the store lacks.",
  flags: (program) =>
    withRunFlags(
      program.optionsGroup("Generation:")
        .option("--prompt <text>", `the text to continue (default: "${SAMPLE.prompt}", with draws)`)
        .option("--chat", "take the prompt as a user's turn, through the model's chat template")
        .option("--max-tokens <number>", `the most tokens to add (default: the model's, or ${maxTokens})`, numberOrText)
        .option(
          "--temperature <number>",
          `0 takes the likeliest token (default: the model's, or ${temperature})`,
          numberOrText,
        )
        .option("--sample-seed <number>", `the seed of the draws (default: ${sampleSeed})`, numberOrText)
        .option("--compare", "let the dense model continue the prompt too")
        .option("--resident <GiB>", `weights kept in memory between tokens (default: ${resident})`, numberOrText),
    ).on("option:json", () => program.setOptionValue("quiet", true)),
  async work({ quiet, ...options }): Promise<Generation> {
    const reporter = terminalReporter();
    const result = await generate(options, {
      reporter,
      ...(!quiet && {
        onStart(model, prompt): void {
          if (options.compare) write(`${model === "dense" ? "\n\n" : ""}--- ${model} ---\n`);
          write(options.chat ? `${prompt}\n\n` : prompt);
        },
        onText: write,
      }),
    });
    if (result.options.temperature === 0 && /^\s{8,}$/.test(result.quantized.text)) {
      reporter.info("The likeliest tokens were all blank. --temperature 1 draws others too.");
    }
    return result;
  },
  // The text is out already. What is left is the end of its line.
  show({ quantized: { tokens }, dense }): string {
    if (!dense) return "";
    const index = [...tokens, -1].findIndex((token, i) => token !== (dense.tokens[i] ?? -1));
    return `\n\n${index < 0 ? "The texts are the same." : `The texts part at token ${index + 1}.`}`;
  },
} satisfies Verb<Partial<GenerateOptions & Options> & { quiet?: boolean }, Generation>;

/** Shows text at once. Tabs and line ends stay, and other control characters do not reach the terminal. */
function write(text: string): void {
  let bytes = new TextEncoder().encode(text.replaceAll("\r", "").split("\t").map(printable).join("\t"));
  try {
    while (bytes.length > 0) bytes = bytes.subarray(Deno.stdout.writeSync(bytes));
  } catch (error) {
    // A reader such as `head` has all that it wants.
    if (error instanceof Deno.errors.BrokenPipe) Deno.exit(0);
    throw error;
  }
}
