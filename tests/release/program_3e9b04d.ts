/** A user's program with what release 3e9b04d accepted beyond program.ts. It is checked and never run. */
import {
  createWebGpuBackend,
  type Tuning,
  WebGpuBackend,
  type WebGpuOptions,
  type WebGpuSettings,
  type WebGpuSetup,
} from "../../kernels/webgpu/backend.ts";
import * as thinquant from "../../mod.ts";

/** The options whose values may be read and written as they are. */
interface Values {
  adapter?: boolean;
  normMeans?: boolean;
  balanceNorms?: boolean;
  clipTails?: boolean;
  threads?: number | null;
  memory?: string | number | null;
  deviceMemory?: string | number | null;
}

/** The options that may gain choices. */
interface Choices {
  grid?: "integer" | "q2_k" | "q3_k_m" | "q4_k_m" | "q5_k_m" | "q6_k" | "iq4_nl" | "iq4_xs" | "nvfp4" | "mxfp4" | "fp8";
  iterate?: "checked" | "objective";
  scales?: "f16" | "bf16";
  tuning?: "first" | "broad" | "grouped";
  arithmetic?: "f32" | "int8";
  windows?: "first" | "spread";
}

/** The fields of a `Value` that a program reads. An optional one must still be declared. */
declare function reads<Value>(): <Fields>(
  ...proof: [Value, keyof Fields] extends [Fields, keyof Value] ? [] : [never]
) => void;

type Printed = Values & Partial<Record<keyof Choices, string>>;

reads<thinquant.Options>()<Printed>();
reads<thinquant.Result["options"]>()<Printed>();
reads<thinquant.Status["options"]>()<Printed>();
reads<thinquant.Result>()<{
  transfers?: Record<"readBacks" | "uploadedBytes" | "downloadedBytes" | "spooledBytes", number>;
}>();
reads<thinquant.Cost>()<{ unfolded?: string[]; unmeasured?: string }>();
reads<thinquant.BlockNoise>()<Record<"weights" | "activations", Record<string, number>>>();
reads<thinquant.Generation["options"]>()<Printed & { chat: boolean }>();

/** Calls the functions with all that they gained. */
export async function calls(options: Values & Choices, result: thinquant.Result): Promise<void> {
  await thinquant.runPipeline(options);
  await thinquant.runStage("gptq", options);
  await thinquant.status(options);
  // The options that a run printed can be given again.
  await thinquant.runPipeline(result.options);
  await thinquant.exportModel({ ...result.options, out: "out" });
  // A served preset implies the format.
  await thinquant.exportModel({ ...options, preset: "q4_k_m", out: "out" });
  await thinquant.generate({ ...options, prompt: "", chat: true }, {
    onStart(_model: "quantized" | "dense", _prompt: string): void {},
  });
  await thinquant.submitToSlurm({ target: "pipeline", options }, { resources: { memory: "1.5GiB" } });
}

/** Opens the WebGPU back end in both ways, with every setting. */
export async function onGpu(device: GPUDevice, tuning: Tuning, clock: WebGpuSettings["clock"]): Promise<void> {
  const settings: WebGpuSettings = { submissionWork: 1, memoryBytes: 1, clock };
  const options: WebGpuOptions = { ...settings, tune: false, cacheFolder: "cache" };
  await createWebGpuBackend(options) satisfies WebGpuBackend | undefined;
  const setup: WebGpuSetup = { ...settings, tuning, openDevice: () => Promise.resolve(device) };
  const limits = { maxStorageBufferBindingSize: 1, maxBufferSize: 1, maxComputeWorkgroupsPerDimension: 1 };
  new WebGpuBackend(device, limits, "an adapter", setup).name satisfies "webgpu";
}
