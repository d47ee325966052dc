/** The options that release 3e9b04d printed lead to the store keys that they led to in that release. */
import assert from "node:assert/strict";
import { status } from "../../mod.ts";
import { Store } from "../../workflow/store.ts";
import { located, recorded } from "./fixture.ts";
import { describeRecipe, folderOfInputs, planKeys, variantModel } from "./keys.ts";
import { writeModel } from "./models.ts";

/** A case's printed options are its `changes` to `base`. Each of its steps is a key and an index into `recipes`. */
const { base, recipes, cases, variants } = recorded("3e9b04d", "keys");

/** What differs between today's steps and the recorded ones, or undefined if they have the same keys. */
function difference(steps, recordedSteps) {
  const before = recordedSteps.split(" ").map((step) => step.split(":"));
  const lost = before.find(([key]) => !steps.some((step) => step.key === key));
  const added = steps.find((step) => !before.some(([key]) => step.key === key));
  if (!lost && !added) return undefined;
  const then = lost ? recipes[lost[1]] : "no such step";
  const now = added ? describeRecipe(added.recipe) : "no such step";
  return `  released: ${then}\n  today:    ${now === then ? "the same, but an input has another hash" : now}`;
}

for (const [model, modelCases] of Object.entries(cases)) {
  Deno.test(`${modelCases.length} sets of options give the released keys for ${model}`, async () => {
    const folder = folderOfInputs();
    await writeModel(model, folder);
    const faults = [];
    for (const { changes, steps: recordedSteps } of modelCases) {
      const options = located({ ...base, model: `./${model}`, ...changes }, folder);
      const { steps } = await planKeys({ status, Store }, options);
      const fault = difference(steps, recordedSteps);
      if (fault) faults.push(`${JSON.stringify(changes)}\n${fault}`);
    }
    assert(faults.length === 0, `${faults.length} sets have other keys. The first:\n${faults.slice(0, 3).join("\n")}`);
  });
}

Deno.test("every variant of a config and every kind of adapter gives the released keys", async () => {
  const options = located(base, folderOfInputs());
  for (const [name, recordedSteps] of Object.entries(variants)) {
    const { steps } = await planKeys({ status, Store }, { ...options, model: await variantModel(name) });
    const fault = difference(steps, recordedSteps);
    assert(!fault, `${name} has other keys, or its fixture has changed:\n${fault}`);
  }
});
