import { messageOf, RunError } from "../../base/errors.ts";
import { GpuError } from "../backend.ts";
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
 * Opens a device with these limits, as much workgroup memory as the adapter has, and the features that some kernels can
 * use. `description` names the adapter in an error.
 */
export async function openDevice(limits: Limits, description: string): Promise<GPUDevice> {
  const request = async (unlistedFeatures: GPUFeatureName[]): Promise<GPUDevice> => {
    // WebGPU lets an adapter object open only one device, so the adapter is requested anew.
    const adapter = await findAdapter();
    if (!adapter) throw new RunError("it is gone");
    const { maxComputeWorkgroupStorageSize } = adapter.limits;
    const listedFeatures: GPUFeatureName[] = adapter.features.has("shader-f16") ? ["shader-f16"] : [];
    return await adapter.requestDevice({
      requiredLimits: { ...limits, maxComputeWorkgroupStorageSize },
      requiredFeatures: [...listedFeatures, ...unlistedFeatures],
    });
  };
  try {
    // Deno does not list subgroups among an adapter's features, so only a request tells whether it has them.
    return await request(["subgroups" as GPUFeatureName]).catch(() => request([]));
  } catch (error) {
    throw new GpuError(`Cannot open the GPU ${description}: ${messageOf(error)}`, "Use --device cpu to do without it.");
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
