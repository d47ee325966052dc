/** Describes the WebGPU adapter in enough detail for a bug report. */
import { findAdapter } from "../../kernels/webgpu/adapter.ts";
import type { Tuning } from "../../kernels/webgpu/backend.ts";
import { table } from "../cli/table.ts";

/** A WebGPU adapter as it describes itself. */
export interface Adapter {
  readonly description: string;
  readonly software: boolean;
  readonly vendor: string;
  readonly device: string;
  readonly features: string[];
  /** The limits that matter to compute shaders. */
  readonly limits: Record<string, number>;
  /** The tile sizes that tuning chose for this adapter, if it was tuned. */
  readonly tuning?: Tuning;
}

/** These patterns select the limits that concern compute shaders, and drop those that concern only rendering. */
const COMPUTE_LIMITS = /Compute|Buffer|BindGroup|Bindings/;
const RENDER_LIMITS = /Vertex|Fragment/;

/**
 * Describes the adapter that the back end would use. It is requested again, because Deno panics on reading a device's
 * `adapterInfo` after the device's adapter has been garbage-collected.
 */
export async function describeAdapter(tuning?: Tuning): Promise<Adapter | undefined> {
  const adapter = await findAdapter();
  if (!adapter) return undefined;
  const { features, limits, info } = adapter;
  // The limits are getters on the prototype, so `Object.keys` would not find them.
  const names = Object.getOwnPropertyNames(Object.getPrototypeOf(limits)).sort() as (keyof GPUSupportedLimits)[];
  const computeNames = names.filter((name) => COMPUTE_LIMITS.test(name) && !RENDER_LIMITS.test(name));
  return {
    description: info.description,
    software: info.isFallbackAdapter,
    vendor: info.vendor,
    device: info.device,
    features: [...features].sort(),
    limits: Object.fromEntries(computeNames.map((name) => [name, Number(limits[name])])),
    tuning,
  };
}

/** Formats the adapter as paragraphs for the terminal. */
export function showAdapter({ description, vendor, device, features, limits, tuning }: Adapter): string[] {
  return [
    `Adapter: ${description}, vendor ${vendor}, device ${device}\nFeatures: ${features.join(", ") || "none"}`,
    `Tuning: ${tuning ? JSON.stringify(tuning) : "none"}`,
    table([["limit", ""], ...Object.entries(limits).map(([name, value]) => [name, `${value}`])]),
  ];
}
