import { InputError, messageOf } from "../base/errors.ts";
import { type Backend, GpuError } from "./backend.ts";
import { type CpuLimits, createCpuBackend } from "./cpu/backend.ts";
import { claimThreads } from "./cpu/threads.ts";
import { compute } from "./transfer.ts";

/** Where to compute. `auto` takes a hardware WebGPU adapter if there is one, and the CPU otherwise. */
export type Device = "auto" | "cpu" | "webgpu";

/** Describes the hardware that a `Device` resolved to. */
export interface Processor {
  /** A name for messages: "the CPU", or the adapter's description. */
  readonly name: string;
  /** Whether it is a real GPU. A software adapter, which runs on the CPU, is not. */
  readonly isGpu: boolean;
  /** Whether it is a GPU whose buffers lie in the host's memory, as on Apple's chips. */
  readonly sharesMemory?: boolean;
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
  const { backend, gpuFailure } = await chooseBackend(device, { ...limits, threads });
  opened.use(backend);
  const hardware = device === "cpu" ? CPU : await describeHardware(backend, gpuFailure);
  const resources = opened.move();
  return { backend, processor: { threads, ...hardware }, [Symbol.asyncDispose]: () => resources.disposeAsync() };
}

/** Opens a back end. `cpu` never touches WebGPU, whose start-up has crashed on some drivers. */
export async function openBackend(device: Device, limits?: CpuLimits): Promise<Backend> {
  return (await chooseBackend(device, limits)).backend;
}

/** If `auto` finds a GPU and cannot use it, the back end is the CPU's, and `gpuFailure` says why. */
async function chooseBackend(device: Device, limits?: CpuLimits): Promise<{ backend: Backend; gpuFailure?: string }> {
  if (device === "cpu") return { backend: createCpuBackend(limits) };
  const { createWebGpuBackend } = await import("./webgpu/backend.ts");
  if (device === "webgpu") {
    const backend = await createWebGpuBackend();
    if (backend) return { backend };
    throw new InputError(
      "--device webgpu: this machine has no WebGPU adapter. Install a GPU driver or use --device cpu.",
    );
  }
  try {
    await using opened = new AsyncDisposableStack();
    const backend = opened.use(await createWebGpuBackend({ hardwareOnly: true }));
    if (backend) await checkProduct(backend);
    opened.move();
    return { backend: backend ?? createCpuBackend(limits) };
  } catch (error) {
    const gpuFailure = error instanceof GpuError ? error.fault : messageOf(error);
    return { backend: createCpuBackend(limits), gpuFailure };
  }
}

/** Throws unless a back end can compile, run and read back a small matrix product. */
async function checkProduct(backend: Backend): Promise<void> {
  const { square } = await compute(backend, (graph, put) => {
    const matrix = put({ data: Float32Array.of(1, 2, 3, 4), shape: [2, 2] });
    return { square: graph.matmul(matrix, matrix) };
  });
  if (`${square.data}` !== "7,10,15,22") throw new GpuError("It computes wrong products");
}

async function describeHardware(backend: Backend, gpuFailure?: string): Promise<Omit<Processor, "threads">> {
  const adapter = await navigator.gpu?.requestAdapter({ powerPreference: "high-performance" });
  const info = adapter?.info;
  if (!info) return { ...CPU, noGpu: "WebGPU finds no adapter" };
  const name = `the GPU ${info.description}`;
  if (gpuFailure !== undefined) return { ...CPU, noGpu: `${name} cannot be used: ${gpuFailure}` };
  if (!info.isFallbackAdapter) return { name, isGpu: true, sharesMemory: info.description.startsWith("Apple ") };
  return backend.name === "cpu"
    ? { ...CPU, noGpu: "WebGPU finds only a software adapter" }
    : { name: info.description, isGpu: false, noGpu: "WebGPU finds only this software adapter" };
}
