import type { Backend } from "../../kernels/backend.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { createWebGpuBackend, type WebGpuBackend } from "../../kernels/webgpu/backend.ts";

/** Limits that make a matrix of 110 × 110 span several bindings, two buffers and several dispatches. */
export const LOW_LIMITS = {
  maxStorageBufferBindingSize: 16 * 1024,
  maxBufferSize: 40 * 1024,
  maxComputeWorkgroupsPerDimension: 12,
};

interface Options {
  /** Whether to run on WebGPU a second time, with `LOW_LIMITS`. */
  readonly lowLimits?: boolean;
  /** Whether to run the test `withoutShaderRecompiles`. */
  readonly avoidRecompiles?: boolean;
}

/** Registers a test on the CPU back end and on WebGPU. Each test's name starts with its back end's. */
export function testOnBackends(name: string, test: (backend: Backend) => Promise<void>, options: Options = {}): void {
  Deno.test(titled("cpu", name), async () => {
    await using backend = createCpuBackend();
    await test(backend);
  });
  testOnWebGpu(name, test, options);
}

/** Registers a test on a fresh WebGPU back end. Without an adapter it skips and says so, or fails under CI=true. */
export function testOnWebGpu(
  name: string,
  test: (backend: WebGpuBackend) => Promise<void>,
  { lowLimits = false, avoidRecompiles = false }: Options = {},
): void {
  for (const limits of lowLimits ? [undefined, LOW_LIMITS] : [undefined]) {
    Deno.test(titled(limits ? "webgpu with low limits" : "webgpu", name), async (context) => {
      using _ = avoidRecompiles ? withoutShaderRecompiles() : undefined;
      await using backend = await createWebGpuBackend({ limits });
      if (backend) return await test(backend);
      if (Deno.env.get("CI") === "true") throw new Error("CI needs a WebGPU adapter: install mesa-vulkan-drivers");
      await context.step({ name: "skipped: this machine has no WebGPU adapter", ignore: true, fn: () => {} });
    });
  }
}

/**
 * Makes the WebGPU back ends that are opened meanwhile keep their kernels' parameters in a storage buffer. Mesa's
 * software adapter compiles a shader again whenever its uniform buffer has new values, which takes over half of the time
 * of a test with many shapes or tiles. Every kernel is also tested as it is, in conformance_test.ts, and so is a whole
 * run, in devices_test.ts.
 */
function withoutShaderRecompiles(): Disposable {
  const { createShaderModule, createBuffer } = GPUDevice.prototype;
  GPUDevice.prototype.createShaderModule = function ({ code }) {
    return createShaderModule.call(this, { code: code.replace("var<uniform>", "var<storage, read>") });
  };
  GPUDevice.prototype.createBuffer = function ({ size, usage }) {
    const isUniform = (usage & GPUBufferUsage.UNIFORM) !== 0;
    return createBuffer.call(this, { size, usage: isUniform ? usage | GPUBufferUsage.STORAGE : usage });
  };
  return { [Symbol.dispose]: () => void Object.assign(GPUDevice.prototype, { createShaderModule, createBuffer }) };
}

/** Puts the back end's name first, or right after a leading "case: ". */
function titled(backend: string, name: string): string {
  return name.replace(/^(case: )?/, `$1${backend}: `);
}
