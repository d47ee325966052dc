/** Quotes one argument for a POSIX shell, so that nothing in it is expanded, split or run. */
export function quoteForShell(word: string): string {
  // "=" needs quotes too: zsh expands a leading one, and a first word that holds one is an assignment.
  return /^[\w@%+:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

/** Gives the line that makes a POSIX shell run a command with exactly these arguments. */
export function shellCommand(words: readonly string[]): string {
  return words.map(quoteForShell).join(" ");
}
