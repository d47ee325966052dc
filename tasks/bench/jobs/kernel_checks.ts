/** Checks each WebGPU kernel against the CPU back end, which shares no arithmetic with it. */
import { type NdArray, sizeOf, sumOf, toF32 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { openBackend } from "../../../kernels/device.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { E2M1, type Levels } from "../../../kernels/levels.ts";
import type { Binary, Reduction, Unary } from "../../../kernels/operations.ts";
import type { Tensor, Tensors } from "../../../kernels/tensor.ts";
import { downloadAll } from "../../../kernels/transfer.ts";
import { IQ4_LEVELS } from "../../../models/grids/ggml/types/iq4_nl.ts";
import { hadamardCore } from "../../../models/rotations/hadamard.ts";
import { type Check, check } from "../checks.ts";

/** An element is wrong if it is off by more than this share of its own size plus the mean size. */
const TOLERANCE = 1e-3;
/** A kernel that rounds may send a few values the other way, if they lie near a tie. So may those that follow them. */
const MAX_WRONG_SHARE_IF_ROUNDING = 0.01;

/** The sizes are large enough for the tuned tilings, and leave a ragged edge on each side. */
const ROWS = 1030;
const WIDTH = 384;
const TOKENS = 270;
const HEAD_SIZE = 64;
const PANEL_WIDTH = 32;

const UNARY: Unary[] = [
  "neg",
  "abs",
  "sign",
  "round",
  "binade",
  "sqrt",
  "exp",
  "log",
  "erf",
  "tanh",
  "sigmoid",
  "silu",
  "gelu",
  "geluTanh",
];
const BINARY: Binary[] = ["add", "sub", "mul", "div", "min", "max", "less"];
const REDUCTIONS: Reduction[] = ["sum", "min", "max", "argmax", "logSumExp"];
const LEVELS: Record<string, Levels> = { integers: { low: 0, high: 15 }, table: IQ4_LEVELS, floats: E2M1 };
const QUANTIZER = { bits: 4, clip: 0.9 };

/** Puts inputs on a back end. The same calls give the same numbers on each. */
interface Inputs {
  /** Standard normal numbers, each passed through `map`. */
  normals(shape: number[], map?: (value: number, index: number) => number): Tensor;
  upload(array: NdArray<Float32Array | Int8Array>): Tensor;
}

interface Case {
  readonly rounds?: boolean;
  /** Gives the results under any names. */
  run(backend: Backend, inputs: Inputs): Promise<Tensors<never>>;
}

/** For each kernel, checks the share of its results that differ from the CPU's. */
export async function checkKernels(): Promise<{ checks: Check[] }> {
  await using gpu = await openBackend("webgpu");
  await using cpu = await openBackend("cpu");
  const checks: Check[] = [];
  for (const [name, kernel] of Object.entries({ ...graphCases(), ...backendCases() })) {
    const expected = await resultsOf(cpu, kernel);
    const actual = await resultsOf(gpu, kernel);
    const worstShare = Math.max(...Object.keys(expected).map((key) => wrongShare(actual[key], expected[key])));
    checks.push(
      check(`${name}: share of wrong results`, worstShare, "≤", kernel.rounds ? MAX_WRONG_SHARE_IF_ROUNDING : 0),
    );
  }
  return { checks };
}

async function resultsOf(backend: Backend, kernel: Case): Promise<Record<string, NdArray>> {
  using tensors = new DisposableStack();
  const random = new Random(0, "kernel checks");
  const upload: Inputs["upload"] = (array) => tensors.use(backend.upload(array));
  const normals: Inputs["normals"] = (shape, map = (value) => value) =>
    upload({ data: random.normals(sizeOf(shape)).map(map), shape });
  using results = await kernel.run(backend, { normals, upload });
  return await downloadAll<never>(backend, results);
}

function wrongShare({ data: actual }: NdArray, { data: expected }: NdArray): number {
  const meanSize = sumOf([...expected], Math.abs) / expected.length;
  // NaN is never close.
  const isClose = (value: number, i: number): boolean =>
    Math.abs(actual[i] - value) <= TOLERANCE * (Math.abs(value) + meanSize);
  return 1 - expected.filter(isClose).length / expected.length;
}

/** The operations of a graph. `x` is `[ROWS, WIDTH]`. */
function graphCases(): Record<string, Case> {
  type Build = (graph: Graph, x: Tensor, inputs: Inputs) => Record<string, Operand>;
  const ofGraph = (build: Build, rounds = false): Case => ({
    rounds,
    run: (backend, inputs) => backend.run((graph) => build(graph, inputs.normals([ROWS, WIDTH]), inputs)),
  });
  const each = <Name extends string>(names: Name[], build: (name: Name) => Operand): Record<string, Operand> =>
    Object.fromEntries(names.map((name) => [name, build(name)]));
  return {
    "functions of one operand": ofGraph((graph, x) =>
      each(UNARY, (fn) => graph.unary(fn, fn === "sqrt" || fn === "log" ? graph.unary("exp", x) : x))
    ),
    "functions of two operands": ofGraph((graph, x, { normals }) =>
      each(BINARY, (fn) => graph.binary(fn, x, normals([WIDTH])))
    ),
    "reductions of rows": ofGraph((graph, x) => each(REDUCTIONS, (fn) => graph.reduce(fn, x))),
    "reductions of columns": ofGraph((graph, x) => each(REDUCTIONS, (fn) => graph.reduce(fn, x, 0))),
    "moving elements": ofGraph((graph, x, { normals }) => ({
      transposed: graph.transpose(x),
      joined: graph.concat([graph.slice(x, 1, 3, 70), x], 1),
      gathered: graph.gather(x, normals([TOKENS], (_, i) => i * i % ROWS)),
      largest: graph.largest(normals([ROWS]), 20),
    })),
    "matrix products": ofGraph((graph, x, { normals }) => ({
      plain: graph.matmul(x, normals([WIDTH, ROWS])),
      gram: graph.matmul(x, x, { transposeA: true }),
      linear: graph.matmul(x, normals([ROWS, WIDTH]), { transposeB: true }),
      batched: graph.matmul(normals([3, 70, 33]), normals([3, 33, 130])),
    })),
    "norms": ofGraph((graph, x) => ({ rms: graph.norm(x, 1e-5), layer: graph.norm(x, 1e-5, true) })),
    "Hadamard transform": ofGraph((graph, x, { upload }) => ({
      withCore: graph.hadamard(x, upload(toF32(hadamardCore(WIDTH).core!))),
      powerOfTwo: graph.hadamard(graph.reshape(x, [-1, HEAD_SIZE])),
    })),
    "RoPE and attention": ofGraph((graph, _, { normals }) => {
      const heads = (count: number): Tensor => normals([TOKENS, count, HEAD_SIZE]);
      const table = (): Tensor => normals([TOKENS, HEAD_SIZE / 2]);
      return {
        rotated: graph.rope(heads(4), table(), table()),
        causal: graph.attention(heads(32), heads(8), heads(8), { scale: 1 / 8 }),
        windowed: graph.attention(heads(2), heads(2), heads(2), { scale: 1 / 8, window: 100 }),
      };
    }),
    "activation quantizer": ofGraph((graph, x) => ({ rounded: graph.quantize(x, QUANTIZER) }), true),
    "integer product": ofGraph((graph, x, { normals, upload }) => {
      const data = new Int8Array(WIDTH * TOKENS).map((_, i) => i * i % 15 - 7);
      const codes = upload({ data, shape: [WIDTH, TOKENS] });
      return { product: graph.integerMatmul(x, codes, normals([TOKENS]), QUANTIZER) };
    }, true),
  };
}

/** The kernels that a back end offers outside its graphs. */
function backendCases(): Record<string, Case> {
  const panel = ({ normals }: Inputs): Record<"targets" | "weights" | "feedback", Tensor> => ({
    targets: normals([PANEL_WIDTH, ROWS]),
    weights: normals([PANEL_WIDTH, ROWS]),
    feedback: normals([PANEL_WIDTH, PANEL_WIDTH], (value) => 0.05 * value),
  });
  const positive = (value: number): number => 0.1 + 0.2 * Math.abs(value);
  const cases: Record<string, Case> = {
    "probe": {
      run: (backend, { normals }) =>
        backend.probe(normals([ROWS, WIDTH]), ROWS, normals([TOKENS, WIDTH]), normals([TOKENS], () => 0)),
    },
    "search for integer scales": {
      rounds: true,
      run: (backend, { normals }) =>
        backend.fitScales(normals([ROWS, WIDTH]), { bits: 4, symmetric: false, squared: true }),
    },
    "GPTQ's inner loop": {
      rounds: true,
      run: (backend, inputs) => {
        const grid = { scales: inputs.normals([1, ROWS], positive), zeros: inputs.normals([1, ROWS], Math.round) };
        return backend.roundColumns({ ...panel(inputs), ...grid, bits: 4 });
      },
    },
  };
  for (const [kind, levels] of Object.entries(LEVELS)) {
    cases[`search for scales, ${kind}`] = {
      rounds: true,
      run: (backend, { normals }) =>
        backend.fitLevels({
          weight: normals([ROWS, 2 * PANEL_WIDTH]),
          importance: normals([2 * PANEL_WIDTH], positive),
          scales: normals([2 * ROWS, 8], positive),
          levels,
          refine: true,
        }),
    };
    cases[`GPTQ's inner loop, ${kind}`] = {
      rounds: true,
      run: (backend, inputs) => {
        const grid = { scales: inputs.normals([1, ROWS], positive), offsets: inputs.normals([1, ROWS], positive) };
        return backend.roundColumns({ ...panel(inputs), ...grid, levels });
      },
    };
  }
  return cases;
}
