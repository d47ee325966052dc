/**
 * Passes every shader to Dawn, the WebGPU of Chromium, whose validator is stricter than Deno's. The shaders are those
 * of the checks of `bench --parts gpu`, and every candidate of the tuner. They are collected on the mock device and
 * validated on Dawn's null back end, so no adapter is needed. Dawn is a large download, which is why this is no test.
 *
 *     deno run -A --no-lock tests/oracle/dawn.ts
 */
import { DEFAULT_TILINGS, type ProductTiling } from "../../kernels/webgpu/candidates.ts";
import { CountingBackend } from "../../kernels/webgpu/counting.ts";
import { mockDevice } from "../../kernels/webgpu/counting_device.ts";
import { Launcher } from "../../kernels/webgpu/launcher.ts";
import { Pacer } from "../../kernels/webgpu/pace.ts";
import { newCounters } from "../../kernels/webgpu/queue.ts";
import { strassenPair } from "../../kernels/webgpu/strassen.ts";
import { checkPair } from "../../kernels/webgpu/strassen_trial.ts";
import { ATTENTION_TRIAL, INTEGER_TRIAL, PRODUCT_TRIAL, type Trial } from "../../kernels/webgpu/trials.ts";
import { kernelCases, resultsOf } from "../../tasks/bench/jobs/kernel_checks.ts";

/** It is imported by a variable, so that checking the types does not put it into the project's lock file. */
const DAWN = "npm:webgpu@0.6.2";

const LIMITS = {
  maxStorageBufferBindingSize: 2 ** 27,
  maxBufferSize: 2 ** 28,
  maxComputeWorkgroupsPerDimension: 65_535,
};

/** A name for each shader, by its code. */
const shaders = new Map<string, string>();

/** Makes a mock device note the shaders that it is given. */
function collectFrom(device: GPUDevice, name: string): void {
  device.createShaderModule = ({ code }) => {
    shaders.getOrInsert(code, name);
    return {} as GPUShaderModule;
  };
}

for (const [name, kernel] of Object.entries(kernelCases())) {
  await using backend = new CountingBackend();
  collectFrom(backend.device, name);
  await resultsOf(backend, kernel);
}
for (const trial of [PRODUCT_TRIAL, ATTENTION_TRIAL, INTEGER_TRIAL] as Trial<unknown>[]) {
  for (const tiling of trial.candidates) {
    const device = mockDevice({ liveBytes: 0, peakBytes: 0, copiedBytes: 0, writes: 0 });
    collectFrom(device, `${trial.kernel}, ${trial.name(tiling)}`);
    const memoryLimits = { hard: Infinity, soft: Infinity };
    const setup = { pacer: new Pacer(Infinity), counters: newCounters(), memoryLimits, tilings: DEFAULT_TILINGS };
    const gpu = new Launcher(device, LIMITS, setup);
    trial.checkMain(gpu, tiling);
    trial.checkVariants(gpu, tiling);
    if (trial === PRODUCT_TRIAL) checkPair(gpu, strassenPair, tiling as ProductTiling);
  }
}

const { create } = await import(DAWN);
const dawn: GPU = create(["backend=null"]);
const adapter = (await dawn.requestAdapter())!;
const device = await adapter.requestDevice({
  requiredFeatures: ["shader-f16", "subgroups"] as GPUFeatureName[],
});

/** Dawn's objection to a shader, if it has one. */
async function errorIn(code: string): Promise<string | undefined> {
  // The standard asks for this directive, and Deno refuses it.
  const directive = code.includes("subgroupShuffle") ? "enable subgroups;" : "";
  device.pushErrorScope("validation");
  device.createShaderModule({ code: directive + code });
  return (await device.popErrorScope())?.message;
}

if (!await errorIn("@compute @workgroup_size(1) fn main() { let x: f32 = 1u; }")) {
  throw new Error("Dawn checks nothing");
}
let failures = 0;
for (const [code, name] of shaders) {
  const error = await errorIn(code);
  if (error === undefined) continue;
  console.log(`${name}: ${error}`);
  failures++;
}
console.log(`Dawn accepts ${shaders.size - failures} of ${shaders.size} shaders.`);
Deno.exit(failures > 0 ? 1 : 0);
