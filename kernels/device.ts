import { InputError } from "../base/errors.ts";
import type { Backend } from "./backend.ts";
import { createCpuBackend } from "./cpu/backend.ts";

/** Where to compute. `auto` takes a hardware WebGPU adapter if there is one, and the CPU otherwise. */
export type Device = "auto" | "cpu" | "webgpu";

/** Opens a back end. `cpu` never touches WebGPU, whose start-up has crashed on some drivers. */
export async function openBackend(device: Device): Promise<Backend> {
  if (device === "cpu") return createCpuBackend();
  const { createWebGpuBackend } = await import("./webgpu/backend.ts");
  const backend = await createWebGpuBackend({ hardwareOnly: device === "auto" });
  if (backend) return backend;
  if (device === "auto") return createCpuBackend();
  throw new InputError(
    "--device webgpu: this machine has no WebGPU adapter. Install a GPU driver or use --device cpu.",
  );
}
