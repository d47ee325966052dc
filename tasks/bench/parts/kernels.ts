/** The part `kernels`, which compares the rate of each kernel with NumPy or with the memory bandwidth. */
import { table } from "../../cli/table.ts";
import type { ComputeBoundKernel, KernelRates, KernelRequest, MemoryBoundKernel } from "../jobs/kernels.ts";
import type { Runner } from "../runner.ts";
import type { Python } from "../python.ts";

/** The inputs are one window at the MLP width of SmolLM2-135M, and each kernel is repeated for half a second. */
const SIZE = { tokens: 1024, width: 1536, seconds: 0.5 };

/** What a kernel is compared with: one of NumPy's matrix products, or the memory bandwidth. */
type Reference = "f32" | "f64" | "gram" | "memory";

const KERNELS: Record<ComputeBoundKernel | MemoryBoundKernel, { label: string; reference: Reference }> = {
  gemm: { label: "GEMM, f32", reference: "f32" },
  gemmF64: { label: "GEMM, f64 (always on the CPU)", reference: "f64" },
  integerProduct: { label: "GEMM, integers", reference: "f32" },
  attention: { label: "attention", reference: "f32" },
  gram: { label: "Gram matrix (Hessian)", reference: "gram" },
  probe: { label: "probe", reference: "f32" },
  roundColumns: { label: "GPTQ's inner loop", reference: "f32" },
  hadamard: { label: "Hadamard transform", reference: "memory" },
  quantizer: { label: "activation quantizer", reference: "memory" },
  norm: { label: "norm", reference: "memory" },
  scaleSearch: { label: "scale search", reference: "memory" },
};

/** The rate of each kernel, and NumPy's operations per second if NumPy is installed. */
export interface Kernels extends KernelRates, Omit<KernelRequest, "seconds"> {
  readonly numpy?: Record<Exclude<Reference, "memory">, number>;
}

/** Measures our kernels, and then NumPy's products of the same size. */
export async function measureKernels(runner: Runner, device: Kernels["device"], python?: Python): Promise<Kernels> {
  const { tokens, width, seconds } = SIZE;
  const ours = await runner.runJob(`kernels: timing thinquant on ${device}`, "timeKernels", { device, ...SIZE });
  const numpy = python?.versions.numpy
    ? await runner.runPython<Kernels["numpy"]>("kernels: timing NumPy", python.path, "products.py", [
      tokens,
      width,
      seconds,
    ])
    : undefined;
  return { device, tokens, width, ...ours, numpy };
}

/** Says where the kernels ran. A software adapter is pointed out, since its rates say nothing about a GPU. */
export function describeDevice({ adapter }: Kernels): string {
  if (!adapter) return "the CPU";
  const caveat = adapter.software ? ", a software adapter and no GPU" : "";
  return `WebGPU (${adapter.description}${caveat})`;
}

/** Formats each kernel's rate beside its reference, as paragraphs for the terminal. */
export function showKernels(kernels: Kernels): string[] {
  const { tokens, width, rates, bandwidth, numpy } = kernels;
  const rows = Object.entries(KERNELS).map(([name, { label, reference }]) => {
    const rate = rates[name as keyof typeof rates];
    const isMemoryBound = reference === "memory";
    const unit = isMemoryBound ? "GB/s" : "Gop/s";
    const formatRate = (value: number): string => `${(value / 1e9).toFixed(value < 1e10 ? 2 : 1)} ${unit}`;
    const referenceRate = isMemoryBound ? bandwidth : numpy?.[reference];
    if (referenceRate === undefined) return [label, "", formatRate(rate), "", ""];
    const referenceLabel = isMemoryBound ? "memory bandwidth" : `NumPy on the CPU, ${reference}`;
    const share = `${(100 * rate / referenceRate).toFixed(1)}%`;
    return [label, referenceLabel, formatRate(rate), formatRate(referenceRate), share];
  });
  return [
    `Kernels on ${describeDevice(kernels)}, for ${tokens} tokens of width ${width}`,
    table([["kernel", "reference", "rate", "reference's rate", "share"], ...rows], 2),
  ];
}
