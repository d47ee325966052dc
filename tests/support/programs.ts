/** Tests that need a program of the system. */
import { delimiter, join } from "node:path";
import { existsSync } from "node:fs";

/** Registers a test that gets the program's path. Without the program it is skipped and says so, but fails in CI. */
export function testWith(program, debianPackages, name, body) {
  const path = Deno.env.get("PATH").split(delimiter).map((folder) => join(folder, program)).find(existsSync);
  const missing = `${program} is missing; Debian has it in ${debianPackages}`;
  const ignore = !path && Deno.env.get("CI") !== "true";
  Deno.test(ignore ? `${name} (skipped: ${missing})` : name, { ignore }, async () => {
    if (!path) throw new Error(missing);
    await body(path);
  });
}
