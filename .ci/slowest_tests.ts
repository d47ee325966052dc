/**
 * Prints the slowest files and the slowest tests in the output of `deno test --parallel`.
 *
 *     deno run --allow-read .ci/slowest_tests.ts LOG
 */
const SHOWN = 15;

/** A finished test or step, as in "./tests/a_test.ts => NAME ... ok (1m5s)". */
const RESULT = /^(?<file>\S+) => (?<name>.*) \.\.\. \w+ \((?:(?<minutes>\d+)m)?(?<count>\d+)(?<unit>m?s)\)$/gm;

interface Timed {
  readonly name: string;
  readonly seconds: number;
}

function printSlowest(title: string, rows: Timed[]): void {
  console.log(title);
  for (const { name, seconds } of rows.toSorted((a, b) => b.seconds - a.seconds).slice(0, SHOWN)) {
    console.log(`${seconds.toFixed(0).padStart(7)} s  ${name}`);
  }
}

const secondsByFile = new Map<string, number>();
const tests: Timed[] = [];
for (const { groups } of Deno.readTextFileSync(Deno.args[0]).matchAll(RESULT)) {
  const { file, name, minutes = "0", count, unit } = groups!;
  // A step is named "TEST ... STEP", and its time is part of its test's.
  if (name.includes(" ... ")) continue;
  const seconds = 60 * Number(minutes) + Number(count) / (unit === "ms" ? 1000 : 1);
  secondsByFile.set(file, (secondsByFile.get(file) ?? 0) + seconds);
  tests.push({ name: `${file}: ${name}`, seconds });
}
printSlowest("The slowest files:", [...secondsByFile].map(([name, seconds]) => ({ name, seconds })));
printSlowest("The slowest tests:", tests);
