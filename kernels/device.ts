import { InputError } from "../base/errors.ts";
import type { Backend } from "./backend.ts";
import { type CpuLimits, createCpuBackend } from "./cpu/backend.ts";
import { claimThreads } from "./cpu/threads.ts";

/** Where to compute. `auto` takes a hardware WebGPU adapter if there is one, and the CPU otherwise. */
export type Device = "auto" | "cpu" | "webgpu";

/** What was taken for a `Device`. */
export interface Processor {
  /** For people: "the CPU", or the adapter. */
  readonly name: string;
  /** False also for an adapter that runs on the CPU. */
  readonly isGpu: boolean;
  /** Why it is not, unless the CPU was asked for. */
  readonly noGpu?: string;
  /** The size of the process's pool, which is another than was asked for while an earlier run holds it. */
  readonly threads: number;
}

const CPU = { name: "the CPU", isGpu: false };

/** Opens a back end, and sizes the threads that it shares with the f64 products until it is disposed. */
export async function openDevice(
  device: Device,
  limits: CpuLimits,
): Promise<AsyncDisposable & { backend: Backend; processor: Processor }> {
  await using opened = new AsyncDisposableStack();
  const { threads } = opened.use(claimThreads(limits.threads));
  const backend = opened.use(await openBackend(device, { ...limits, threads }));
  const processor = { threads, ...device === "cpu" ? CPU : await describeChoice(backend) };
  const held = opened.move();
  return { backend, processor, [Symbol.asyncDispose]: () => held.disposeAsync() };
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

async function describeChoice(backend: Backend): Promise<Omit<Processor, "threads">> {
  const info = (await navigator.gpu?.requestAdapter({ powerPreference: "high-performance" }))?.info;
  if (!info) return { ...CPU, noGpu: "WebGPU finds no adapter" };
  if (!info.isFallbackAdapter) return { name: `the GPU ${info.description}`, isGpu: true };
  return backend.name === "cpu"
    ? { ...CPU, noGpu: "WebGPU finds only a software adapter" }
    : { name: info.description, isGpu: false, noGpu: "WebGPU finds only this software adapter" };
}
