import { messageOf, RunError } from "../../base/errors.ts";
import type { Limits } from "./launcher.ts";

/** The machine's fastest adapter, if it has one. */
export async function findAdapter(): Promise<GPUAdapter | undefined> {
  quietMesa();
  return await navigator.gpu?.requestAdapter({ powerPreference: "high-performance" }) ?? undefined;
}

/** The adapter's limits, each capped by its entry in `caps`. */
export function limitsOf(adapter: GPUAdapter, caps: Partial<Limits> = {}): Limits {
  const limit = (name: keyof Limits): number => Math.min(adapter.limits[name]!, caps[name] ?? Infinity);
  return {
    maxStorageBufferBindingSize: limit("maxStorageBufferBindingSize"),
    maxBufferSize: limit("maxBufferSize"),
    maxComputeWorkgroupsPerDimension: limit("maxComputeWorkgroupsPerDimension"),
  };
}

/**
 * Opens a device with these limits and as much workgroup memory as the adapter has. WebGPU lets an adapter object open
 * only one device, so the adapter is requested anew. `description` names it in an error.
 */
export async function openDevice(limits: Limits, description: string): Promise<GPUDevice> {
  try {
    const adapter = await findAdapter();
    if (!adapter) throw new RunError("it is gone");
    const { maxComputeWorkgroupStorageSize } = adapter.limits;
    return await adapter.requestDevice({ requiredLimits: { ...limits, maxComputeWorkgroupStorageSize } });
  } catch (error) {
    throw new RunError(`Cannot open the GPU ${description}: ${messageOf(error)}. Use --device cpu to do without it.`);
  }
}

/**
 * Turns off Mesa's device selection layer, which prints an error on a machine without a desktop session. It stays on if
 * there is a session, or if the user has configured the layer.
 */
function quietMesa(): void {
  const needed = ["XDG_RUNTIME_DIR", "MESA_VK_DEVICE_SELECT", "DRI_PRIME"].some((name) => Deno.env.has(name));
  if (Deno.build.os === "linux" && !needed) Deno.env.set("NODEVICE_SELECT", "1");
}
