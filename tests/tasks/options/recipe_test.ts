import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { isLossesStep } from "../../../stages/keys.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { folderOfInputs } from "../../release/keys.ts";
import { located, recorded } from "../../release/fixture.ts";
import { writeModel } from "../../release/models.ts";

/** How the types of a GGUF file are allocated under these options, and whether the plan measures losses. */
async function allocationOf(options) {
  await using prepared = await prepare(options, "gptq", silent);
  const { typeAllocation, whyUnmeasured } = prepared.run.recipe.weightFormat;
  return { typeAllocation, whyUnmeasured, measures: prepared.steps.some(isLossesStep) };
}

const MEASURED = { typeAllocation: "measured", whyUnmeasured: null, measures: true };

Deno.test("experts and delta nets get measured types, except under options that an earlier release printed", async () => {
  for (const name of ["experts_q4_k_m", "qwen3_5_q4_k_m"]) {
    const folder = folderOfInputs();
    const { options } = recorded("3e9b04d", `runs/${name}`).result;
    await writeModel(options.model.replace("./", ""), folder);
    const printed = { ...located(options, folder), calibration: "self" };
    const { model, store, seqLen, samples, device } = printed;
    const plain = { preset: "q4_k_m", model, eval: printed.eval, store, seqLen, samples, device };

    assert.deepEqual(await allocationOf(plain), MEASURED);
    const { whyUnmeasured, ...released } = await allocationOf(printed);
    assert.deepEqual(released, { typeAllocation: "standard", measures: false });
    const [, version] = /--options-version (\d+)/.exec(whyUnmeasured);
    assert.deepEqual(await allocationOf({ ...printed, optionsVersion: Number(version) }), MEASURED);
    assert.deepEqual(
      await allocationOf({ ...plain, weights: "rtn" }),
      { typeAllocation: "standard", whyUnmeasured: null, measures: false },
    );
  }
});
