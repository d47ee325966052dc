import { InputError } from "../base/errors.ts";
import type { Backend } from "./backend.ts";
import { type CpuLimits, createCpuBackend } from "./cpu/backend.ts";
import { claimThreads } from "./cpu/threads.ts";

/** Where to compute. `auto` takes a hardware WebGPU adapter if there is one, and the CPU otherwise. */
export type Device = "auto" | "cpu" | "webgpu";

/** Describes the hardware that a `Device` resolved to. */
export interface Processor {
  /** A name for messages: "the CPU", or the adapter's description. */
  readonly name: string;
  /** Whether it is a real GPU. A software adapter, which runs on the CPU, is not. */
  readonly isGpu: boolean;
  /** Why no GPU is used. It is absent if one is, or if the user asked for the CPU. */
  readonly noGpu?: string;
  /** The size of the process's thread pool. It may differ from the request while an earlier run still uses the pool. */
  readonly threads: number;
}

const CPU = { name: "the CPU", isGpu: false };

/**
 * Opens a back end. Until it is disposed, it fixes the size of the thread pool that it shares with the f64 products.
 */
export async function openDevice(
  device: Device,
  limits: CpuLimits,
): Promise<AsyncDisposable & { backend: Backend; processor: Processor }> {
  await using opened = new AsyncDisposableStack();
  const { threads } = opened.use(claimThreads(limits.threads));
  const backend = opened.use(await openBackend(device, { ...limits, threads }));
  const hardware = device === "cpu" ? CPU : await describeHardware(backend);
  const resources = opened.move();
  return { backend, processor: { threads, ...hardware }, [Symbol.asyncDispose]: () => resources.disposeAsync() };
}

/** Opens a back end. `cpu` never touches WebGPU, whose start-up has crashed on some drivers. */
export async function openBackend(device: Device, limits?: CpuLimits): Promise<Backend> {
  if (device === "cpu") return createCpuBackend(limits);
  const { createWebGpuBackend } = await import("./webgpu/backend.ts");
  const backend = await createWebGpuBackend({ hardwareOnly: device === "auto" });
  if (backend) return backend;
  if (device === "auto") return createCpuBackend(limits);
  throw new InputError(
    "--device webgpu: this machine has no WebGPU adapter. Install a GPU driver or use --device cpu.",
  );
}

async function describeHardware(backend: Backend): Promise<Omit<Processor, "threads">> {
  const adapter = await navigator.gpu?.requestAdapter({ powerPreference: "high-performance" });
  const info = adapter?.info;
  if (!info) return { ...CPU, noGpu: "WebGPU finds no adapter" };
  if (!info.isFallbackAdapter) return { name: `the GPU ${info.description}`, isGpu: true };
  return backend.name === "cpu"
    ? { ...CPU, noGpu: "WebGPU finds only a software adapter" }
    : { name: info.description, isGpu: false, noGpu: "WebGPU finds only this software adapter" };
}
