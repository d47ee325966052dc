import { type NdArray, sizeOf, toF32, toF64 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { openBackend } from "../../../kernels/device.ts";
import { GramSum } from "../../../kernels/gram.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { multiplyInto, zeros } from "../../../kernels/linalg/mod.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import { WebGpuBackend } from "../../../kernels/webgpu/backend.ts";
import { hadamardCore } from "../../../models/rotations/hadamard.ts";
import { runsOf } from "../../../stages/gptq/triangular.ts";
import { type Adapter, describeAdapter } from "../adapter.ts";
import { secondsSince } from "../timing.ts";

const QUANTIZER = { bits: 4, clip: 1 };
/** The size of an attention head in SmolLM2. */
const HEAD_SIZE = 64;
/** Element-wise kernels get this many windows at once, so that their input does not fit in the CPU's cache. */
const WINDOWS = 8;

/** The kernels that are measured in operations per second. */
export type ComputeBoundKernel =
  | "gemm"
  | "gemmF64"
  | "integerProduct"
  | "attention"
  | "gram"
  | "probe"
  | "roundColumns";

/** The kernels that are measured in bytes read and written per second. */
export type MemoryBoundKernel = "hadamard" | "quantizer" | "norm" | "scaleSearch";

/** The device, the shape `[tokens, width]` of the activations, and for how many seconds each kernel is repeated. */
export interface KernelRequest {
  readonly device: "cpu" | "webgpu";
  readonly tokens: number;
  readonly width: number;
  readonly seconds: number;
}

/** The best rate of each kernel. */
export interface KernelRates {
  readonly adapter?: Adapter;
  readonly rates: Record<ComputeBoundKernel | MemoryBoundKernel, number>;
  /** The memory bandwidth in bytes per second, from the fastest simple pass that reads and writes a large array. */
  readonly bandwidth: number;
}

/** One call of a kernel. */
interface KernelCall {
  /** The number of operations that it does, or of bytes that it reads and writes. */
  readonly work: number;
  /** Calls the kernel. A tensor that it returns is disposed of after the timing. */
  run(): Promise<Disposable | void>;
}

/** Times the kernels that take most of a run's time. */
export async function timeKernels({ device, tokens, width, seconds }: KernelRequest): Promise<KernelRates> {
  await using backend = await openBackend(device);
  const gpu = backend instanceof WebGpuBackend ? backend : undefined;
  using resources = new DisposableStack();
  const { addScalar, hostCopy, ...kernels } = prepareCalls(backend, resources, tokens, width);
  const rates = {} as KernelRates["rates"];
  for (const [name, call] of Object.entries(kernels)) {
    rates[name as keyof typeof kernels] = await bestRate(call, seconds, gpu);
  }
  if (gpu) {
    const adapter = await describeAdapter(gpu.tuning);
    return { adapter, rates, bandwidth: await bestRate(addScalar, seconds, gpu) };
  }
  const bandwidth = Math.max(await bestRate(addScalar, seconds), await bestRate(hostCopy, seconds));
  return { rates, bandwidth };
}

/** Repeats a call at least twice and for at least `seconds`, after a warm-up, and returns its best work per second. */
async function bestRate(call: KernelCall, seconds: number, gpu?: WebGpuBackend): Promise<number> {
  const timeOnce = async (): Promise<number> => {
    const startTime = performance.now();
    using _result = await call.run() ?? undefined;
    await gpu?.synchronize();
    return secondsSince(startTime);
  };
  await timeOnce();
  const times = [await timeOnce(), await timeOnce()];
  while (times.reduce((sum, time) => sum + time) < seconds) times.push(await timeOnce());
  return call.work / Math.min(...times);
}

/** Uploads random inputs, which `resources` then owns, and returns a call of each kernel on them. */
function prepareCalls(
  backend: Backend,
  resources: DisposableStack,
  tokens: number,
  width: number,
): Record<ComputeBoundKernel | MemoryBoundKernel | "addScalar" | "hostCopy", KernelCall> {
  // Every array repeats one pool of normal values. The extra value keeps the repeats from lining up with the rows.
  const pool = new Random(0, "kernels").normals(tokens * width + 1);
  const randomArray = (...shape: number[]): NdArray => {
    const data = new Float32Array(sizeOf(shape));
    for (let start = 0; start < data.length; start += pool.length) {
      data.set(pool.subarray(0, data.length - start), start);
    }
    return { data, shape };
  };
  const upload = (values: NdArray<Float32Array | Int8Array>): Tensor => resources.use(backend.upload(values));
  const uploadConstant = (value: number, ...shape: number[]): Tensor =>
    upload({ data: new Float32Array(sizeOf(shape)).fill(value), shape });
  const graphCall = (work: number, build: (graph: Graph) => Operand): KernelCall => ({
    work,
    run: () => evaluate(backend, build),
  });

  const hostInput = randomArray(tokens, width);
  const hostWeight = randomArray(width, width);
  const hostLongInput = randomArray(WINDOWS * tokens, width);
  const input = upload(hostInput);
  const weight = upload(hostWeight);
  const longInput = upload(hostLongInput);
  const output = resources.use(backend.zeros(hostInput.shape));
  const inputF64 = toF64(hostInput);
  const weightF64 = toF64(hostWeight);
  const outputF64 = zeros(tokens, width);
  const copyTarget = hostLongInput.data.slice();
  const int8Weight = upload({ data: Int8Array.from(hostWeight.data), shape: hostWeight.shape });
  const weightScales = uploadConstant(0.1, width);
  const probeRecords = uploadConstant(0, width);
  const heads = upload(randomArray(tokens, width / HEAD_SIZE, HEAD_SIZE));
  const { core } = hadamardCore(width);
  const coreTensor = core && upload(toF32(core));
  const gram = resources.use(new GramSum(backend, width));
  // GPTQ rounds this many columns in one call.
  const panelWidth = runsOf(width)[0][1];
  const feedback = randomArray(panelWidth, panelWidth);
  const gptqPanel = {
    targets: upload(randomArray(panelWidth, width)),
    weights: upload(randomArray(panelWidth, width)),
    feedback: upload({ data: feedback.data.map((value) => 0.01 * value), shape: feedback.shape }),
    scales: uploadConstant(0.4, 1, width),
    zeros: uploadConstant(0, 1, width),
    bits: QUANTIZER.bits,
  };

  const gemmOperations = 2 * tokens * width ** 2;
  const readAndWrittenBytes = 2 * hostLongInput.data.byteLength;
  return {
    gemm: { work: gemmOperations, run: () => backend.gemm(output, input, weight, { transposeB: true }) },
    gemmF64: { work: gemmOperations, run: () => multiplyInto(outputF64, inputF64, weightF64, { transposeB: true }) },
    integerProduct: graphCall(
      gemmOperations,
      (graph) => graph.integerMatmul(input, int8Weight, weightScales, QUANTIZER),
    ),
    // Causal attention, a Gram matrix and GPTQ's error feedback each need only a triangle, so only that is counted.
    attention: graphCall(2 * tokens ** 2 * width, (graph) => graph.attention(heads, heads, heads, { scale: 1 / 64 })),
    gram: { work: gemmOperations / 2, run: () => gram.add(input) },
    probe: { work: gemmOperations, run: () => backend.probe(input, tokens, weight, probeRecords) },
    roundColumns: { work: panelWidth ** 2 * width, run: () => backend.roundColumns(gptqPanel) },
    hadamard: graphCall(readAndWrittenBytes, (graph) => graph.hadamard(longInput, coreTensor)),
    quantizer: graphCall(readAndWrittenBytes, (graph) => graph.quantize(longInput, QUANTIZER)),
    norm: graphCall(readAndWrittenBytes, (graph) => graph.norm(longInput, 1e-5)),
    scaleSearch: {
      work: hostWeight.data.byteLength,
      run: () => backend.fitScales(weight, { bits: QUANTIZER.bits, symmetric: true }),
    },
    // The last two do almost no arithmetic, so they measure the memory bandwidth.
    addScalar: graphCall(readAndWrittenBytes, (graph) => graph.add(longInput, 1)),
    hostCopy: { work: readAndWrittenBytes, run: () => Promise.resolve(copyTarget.set(hostLongInput.data)) },
  };
}
