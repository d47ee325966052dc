/**
 * Preloaded into a child process. Every step of the store's progress is a rename, so this prints each one, and sends
 * the process the signal SIGNAL at moment MOMENT: even moments are just before a rename, odd ones just after.
 * MOMENT may instead be a pattern, which stands for the moment before the first rename to a path that it matches.
 */
const [rename, signal, fatal] = [Deno.rename, Deno.env.get("SIGNAL"), Deno.env.get("MOMENT")];
let moment = 0;

async function pass(path) {
  const isFatal = Number.isNaN(Number(fatal)) ? new RegExp(fatal).test(path) : moment++ === Number(fatal);
  if (!isFatal) return;
  Deno.kill(Deno.pid, signal);
  await new Promise((resolve) => setTimeout(resolve, 30_000));
}

Deno.rename = async (from, to) => {
  if (!to.includes("artifacts")) return await rename(from, to);
  await pass(to);
  await rename(from, to);
  console.error(`renamed ${to}`);
  await pass(to);
};
