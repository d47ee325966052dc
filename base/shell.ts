/** One word as a POSIX shell must be given it, so that nothing in it is expanded, split or run. */
export function quoteForShell(word: string): string {
  // zsh expands a leading "=", and a first word that holds one is an assignment.
  return /^[\w@%+:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

/** The line that makes a POSIX shell run exactly these words. */
export function shellCommand(words: readonly string[]): string {
  return words.map(quoteForShell).join(" ");
}
