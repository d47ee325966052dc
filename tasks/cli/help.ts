/** The layout of `--help`, which shows the flags that a user chooses, and of `--help-all`, which shows every flag. */
import { type Command, Help, type Option } from "commander";

/** The titles of the groups of flags that verbs share, in order. A group that only one verb has comes before these. */
export const HEADINGS = {
  everyday: "Everyday:",
  general: "General:",
  text: "Text and scoring:",
  rounding: "Rounding:",
  transforms: "Rotations and balance:",
  learning: "How ThinQuant learns:",
  baselines: "Baselines:",
  slurm: "Slurm:",
} as const;

/** The name of a shared group. */
export type Group = keyof typeof HEADINGS;

const advancedOptions = new WeakSet<Option>();

/** Marks a flag as one that only `--help-all` shows, and returns it. */
export function advanced(option: Option): Option {
  advancedOptions.add(option);
  return option;
}

/** Adds `--help` and `--help-all` to the current group of flags. */
export function withHelp(program: Command): Command {
  let showsAll = false;
  program.option("--help-all", "show the help for every flag");
  program.on("option:help-all", () => {
    showsAll = true;
    program.help();
  });
  // The flags are hidden only when help is printed, so that they are still suggested for a misspelled flag.
  program.on("beforeHelp", () => {
    if (showsAll) return;
    for (const option of program.options) {
      if (advancedOptions.has(option)) option.hideHelp();
    }
  });
  return withLayout(program).helpOption("-h, --help", "show the help for the common flags");
}

/** Shows the groups in the order of `HEADINGS`, whichever flag was added first, and keeps lines within the width. */
function withLayout(program: Command): Command {
  const rank = (title: string): number => Object.values<string>(HEADINGS).indexOf(title);
  return program.configureHelp({
    groupItems(items, visibleItems, titleOf) {
      const groups = new Help().groupItems(items, visibleItems, titleOf);
      return new Map([...groups].sort(([a], [b]) => rank(a) - rank(b)));
    },
    boxWrap(text, width) {
      // Lines break only at spaces, so a list with commas that is wider than a line is given some.
      const withSpaces = text.replace(/\S+/g, (word) => word.length > width ? word.replaceAll(",", ", ") : word);
      return new Help().boxWrap(withSpaces, width);
    },
  });
}
