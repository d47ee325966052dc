/**
 * Prints the slowest files and the slowest tests of a JUnit report that `deno test` wrote.
 *
 *     deno run --allow-read .ci/slowest_tests.ts REPORT
 */
const SHOWN = 15;
const ENTITIES: Record<string, string> = { quot: '"', apos: "'", lt: "<", gt: ">", amp: "&" };

interface Timed {
  readonly name: string;
  readonly seconds: number;
}

function attribute(tag: string, name: string): string {
  const value = new RegExp(` ${name}="([^"]*)"`).exec(tag)?.[1] ?? "";
  return value.replace(/&(\w+);/g, (text, entity) => ENTITIES[entity] ?? text);
}

/** The tests in one file's part of the report. A step is named "TEST > STEP", and is left out: its test counts it. */
function testsIn(suite: string): Timed[] {
  const tags = suite.match(/<testcase [^>]*>/g) ?? [];
  const cases = tags.map((tag) => ({ name: attribute(tag, "name"), seconds: Number(attribute(tag, "time")) }));
  return cases.filter(({ name }) => !cases.some((parent) => name.startsWith(`${parent.name} > `)));
}

function printSlowest(title: string, rows: Timed[]): void {
  console.log(title);
  for (const { name, seconds } of rows.toSorted((a, b) => b.seconds - a.seconds).slice(0, SHOWN)) {
    console.log(`${seconds.toFixed(1).padStart(7)} s  ${name}`);
  }
}

const files: Timed[] = [];
const tests: Timed[] = [];
for (const suite of Deno.readTextFileSync(Deno.args[0]).split("<testsuite ").slice(1)) {
  const file = attribute(` ${suite}`, "name");
  const fileTests = testsIn(suite);
  files.push({ name: file, seconds: fileTests.reduce((sum, { seconds }) => sum + seconds, 0) });
  tests.push(...fileTests.map(({ name, seconds }) => ({ name: `${file}: ${name}`, seconds })));
}
printSlowest("The slowest files:", files);
printSlowest("The slowest tests:", tests);
