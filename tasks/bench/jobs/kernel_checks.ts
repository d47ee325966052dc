/** Checks each WebGPU kernel against the CPU back end, which shares no arithmetic with it. */
import { gatherRows, type NdArray, rowsOf, sizeOf, sumOf, toF32 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { narrow, widen } from "../../../formats/floats.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { type Codebook, CODEWORD_TRIALS, RUN_LENGTH } from "../../../kernels/codebook.ts";
import { openBackend } from "../../../kernels/device.ts";
import { GramSum } from "../../../kernels/gram.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { E2M1, type Levels } from "../../../kernels/levels.ts";
import type { Binary, Reduction, Unary } from "../../../kernels/operations.ts";
import { bundle, type Tensor, type Tensors } from "../../../kernels/tensor.ts";
import { downloadAll, downloadCodes, evaluate, uploadAll, uploadCodes } from "../../../kernels/transfer.ts";
import { IQ4_LEVELS } from "../../../models/grids/ggml/types/iq4_nl.ts";
import { hadamardCore } from "../../../models/rotations/hadamard.ts";
import { randomHadamard } from "../../../models/rotations/rotation.ts";
import { rotationTransform } from "../../../models/transforms/rotation_transform.ts";
import type { ProbeRecords } from "../../../stages/capture/activations.ts";
import { DeviceSearch, uploadDirections } from "../../../stages/capture/device_search.ts";
import { HostSearch } from "../../../stages/capture/host_search.ts";
import { arraysOfRule, measureTensor, RULES } from "../../../stages/capture/search.ts";
import type { Candidates } from "../../../stages/capture/shortlist.ts";
import { Factor, LowerPanels } from "../../../stages/gptq/triangular.ts";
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
const CODEWORDS = 64;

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
  for (const [name, kernel] of Object.entries(kernelCases())) {
    const expected = await resultsOf(cpu, kernel);
    const actual = await resultsOf(gpu, kernel);
    const worstShare = Math.max(...Object.keys(expected).map((key) => wrongShare(actual[key], expected[key])));
    checks.push(
      check(`${name}: share of wrong results`, worstShare, "≤", kernel.rounds ? MAX_WRONG_SHARE_IF_ROUNDING : 0),
    );
  }
  return { checks };
}

/** The case for each kernel, by its name in the report. */
export function kernelCases(): Record<string, Case> {
  return {
    ...graphCases(),
    ...backendCases(),
    ...helperCases(),
    ...codewordCases(),
    "products with stacks": stackCase(),
  };
}

/** Runs of rows that each take another member of a stack. The CPU has no stacks, and multiplies run by run. */
function stackCase(): Case {
  const [members, runLength, chosen] = [3, 70, [2, 0, 2, 1]];
  return {
    rounds: true,
    run(backend, { normals, upload }) {
      const x = normals([chosen.length * runLength, WIDTH]);
      const weights = normals([members * HEAD_SIZE, WIDTH]);
      const scales = normals([members * HEAD_SIZE]);
      const allCodes = smallCodes([members * WIDTH, HEAD_SIZE]);
      return backend.run((graph) => {
        const products = (rows: Operand, weight: Operand, codes: Operand, scales: Operand): Operand => {
          const inFloats = graph.matmul(rows, weight, { transposeB: true });
          return graph.concat([inFloats, graph.integerMatmul(rows, codes, scales, QUANTIZER)], 1);
        };
        if (backend.emptyStack) {
          const choices = upload({ data: Float32Array.from(chosen), shape: [chosen.length] });
          const choose = (stack: Tensor): Operand => graph.choice(stack, members, choices);
          return { products: products(x, choose(weights), choose(upload(allCodes)), choose(scales)) };
        }
        const part = (whole: Tensor, index: number, rows: number): Tensor =>
          backend.rows(whole, index * rows, (index + 1) * rows);
        const runs = chosen.map((member, run) => {
          const ownCodes = upload(rowsOf(allCodes, member * WIDTH, (member + 1) * WIDTH));
          const ownScales = part(scales, member, HEAD_SIZE);
          return products(part(x, run, runLength), part(weights, member, HEAD_SIZE), ownCodes, ownScales);
        });
        return { products: graph.concat(runs, 0) };
      });
    },
  };
}

/** Runs a case and downloads its results. */
export async function resultsOf(backend: Backend, kernel: Case): Promise<Record<string, NdArray>> {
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
      largest: graph.largest(normals([3, ROWS]), 20),
    })),
    "fused functions": ofGraph((graph, x, { normals }) => {
      const gated = graph.mul(graph.unary("silu", x), graph.transpose(normals([WIDTH, ROWS])));
      return { gated: graph.add(gated, 1), energies: graph.reduce("sum", graph.mul(x, x)) };
    }),
    "matrix products": ofGraph((graph, x, { normals }) => ({
      plain: graph.matmul(x, normals([WIDTH, ROWS])),
      gram: graph.matmul(x, x, { transposeA: true }),
      linear: graph.matmul(x, normals([ROWS, WIDTH]), { transposeB: true }),
      batched: graph.matmul(normals([3, 70, 33]), normals([3, 33, 130])),
    })),
    "product with fused functions": ofGraph((graph, _, { normals }) => {
      const input = normals([ROWS, HEAD_SIZE]);
      const linear = (): Operand => graph.matmul(input, normals([ROWS, HEAD_SIZE]), { transposeB: true });
      const kept = linear();
      return {
        gated: graph.mul(graph.unary("silu", normals([ROWS, ROWS])), linear()),
        pair: graph.mul(graph.unary("silu", linear()), linear()),
        kept,
        sum: graph.add(normals([ROWS, ROWS]), kept),
      };
    }),
    "products by Strassen's method": ofGraph((graph, _, { normals }) => {
      const input = normals([TOKENS, HEAD_SIZE]);
      const options = { transposeB: true, mixing: { windowLength: TOKENS / 3, isolatedRows: 3 } };
      const linear = (): Operand => graph.matmul(input, normals([4 * ROWS, HEAD_SIZE]), options);
      return { pair: graph.mul(graph.unary("silu", linear()), linear()) };
    }),
    "norms": ofGraph((graph, x) => ({ rms: graph.norm(x, 1e-5), layer: graph.norm(x, 1e-5, true) })),
    "product with RoPE": ofGraph((graph, _, { normals }) => {
      const [heads, size] = [8, 128];
      const table = (): Tensor => normals([ROWS, size / 2]);
      const product = graph.matmul(normals([ROWS, HEAD_SIZE]), normals([heads * size, HEAD_SIZE]), {
        transposeB: true,
      });
      return { rotated: graph.rope(graph.reshape(product, [ROWS, heads, size]), table(), table()) };
    }),
    "norm with the sum of its rows": ofGraph((graph, _, { normals }) => {
      const normed = graph.norm(normals([1024, 1152]), 1e-5);
      return { normed, sums: graph.reduce("sum", normed, 0) };
    }),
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
      const productWith = (outputs: number): Operand =>
        graph.integerMatmul(x, upload(smallCodes([WIDTH, outputs])), normals([outputs]), QUANTIZER);
      // Only rows of whole words are multiplied as packed codes.
      return { packed: productWith(ROWS + 2), unpacked: productWith(TOKENS) };
    }, true),
  };
}

/** The kernels that a back end offers outside its graphs. */
function backendCases(): Record<string, Case> {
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

/** The kernels that only a GPU has, through the functions that do the same work on every back end. */
function helperCases(): Record<string, Case> {
  const hessianOf = async (backend: Backend, x: Tensor): Promise<Tensor> => {
    using gram = new GramSum(backend, WIDTH);
    await gram.add(x);
    return await gram.take();
  };
  return {
    "Hessian": {
      run: async (backend, { normals }) => bundle({ hessian: await hessianOf(backend, normals([ROWS, WIDTH])) }),
    },
    "search for extreme activations": { rounds: true, run: searchForExtremes },
    "Cholesky factorization": {
      async run(backend, { normals }): Promise<Tensors<never>> {
        using hessian = await hessianOf(backend, normals([ROWS, WIDTH]));
        const panels = await LowerPanels.gather(backend, hessian, normals([WIDTH], (_, i) => i));
        using factor = await Factor.of(backend, panels, 0);
        const solution = await evaluate(backend, () => normals([WIDTH, PANEL_WIDTH]));
        await factor?.solve(solution);
        return bundle({ solution });
      },
    },
    "transfers in 8 bits": {
      async run(backend): Promise<Tensors<never>> {
        using values = await uploadCodes(backend, smallCodes([ROWS, 3]));
        return bundle({ values: await uploadCodes(backend, await downloadCodes(backend, values)) });
      },
    },
    "transfers in 16 bits": {
      run: async (backend, { normals }) =>
        bundle({
          f16: await throughHalves(backend, normals([ROWS]), "F16"),
          bf16: await throughHalves(backend, normals([ROWS]), "BF16"),
        }),
    },
  };
}

/** Searches two batches of rows. Their lengths vary widely, so that the probe skips much of the second. */
async function searchForExtremes(backend: Backend, { normals }: Inputs): Promise<Tensors<never>> {
  const directions = await backend.download(normals([TOKENS, WIDTH]));
  using uploaded = uploadDirections(backend, directions);
  using search = backend.capabilities.slowReadBacks
    ? new DeviceSearch(backend, uploaded, PANEL_WIDTH)
    : new HostSearch(backend, directions, PANEL_WIDTH);
  using rotation = uploadAll<string>(backend, { ...rotationTransform(randomHadamard(WIDTH, new Random(0))) });
  for (const firstId of [0, ROWS]) {
    const rows = normals([ROWS, WIDTH], (value, i) => value / (1 + Math.floor(i / WIDTH) % 7));
    using measures = await measureTensor(backend, rows, { scale: rotation.scale, core: rotation.core });
    await search.observe(rows, measures, [{ firstId, random: new Random(firstId) }]);
  }
  const state = await search.state();
  const shortlists = RULES.map((rule) => [rule, arraysOfRule<Candidates>(state, rule).vectors]);
  const { scores, vectors, holders } = arraysOfRule<ProbeRecords>(state, "probe");
  return uploadAll(backend, { scores, winners: gatherRows(vectors, holders.data), ...Object.fromEntries(shortlists) });
}

/** Rounds a tensor to 16-bit floats and widens those again, on the device if it can. */
async function throughHalves(backend: Backend, x: Tensor, dtype: "F16" | "BF16"): Promise<Tensor> {
  if (!backend.downloadHalves || !backend.writeHalves) {
    const { data, shape } = await backend.view(x);
    return backend.upload({ data: widen(dtype, narrow(dtype, data)), shape });
  }
  const result = backend.zeros(x.shape);
  await backend.writeHalves(result, await backend.downloadHalves(x, dtype));
  return result;
}

/** The two kernels for codebooks, on both lengths of codewords. */
function codewordCases(): Record<string, Case> {
  const cases: Record<string, Case> = {};
  for (const length of [RUN_LENGTH / 2, RUN_LENGTH]) {
    const codebook = ({ normals }: Inputs): Codebook => ({
      codewords: normals([CODEWORDS, length], (value) => 1 + Math.abs(value)),
      evenSigns: length === RUN_LENGTH,
    });
    cases[`search for scales, codewords of ${length}`] = {
      rounds: true,
      run: async (backend, inputs) =>
        bundle({
          scales: await backend.fitCodewords({
            ...codebook(inputs),
            weight: inputs.normals([ROWS, PANEL_WIDTH]),
            importance: inputs.normals([PANEL_WIDTH], positive),
            scales: inputs.normals([ROWS, CODEWORD_TRIALS], positive),
          }),
        }),
    };
    cases[`GPTQ's inner loop, codewords of ${length}`] = {
      rounds: true,
      run: (backend, inputs) =>
        backend.roundCodewords({
          ...codebook(inputs),
          ...panel(inputs),
          scales: inputs.normals([PANEL_WIDTH, ROWS], () => 0.5),
          importance: inputs.normals([PANEL_WIDTH], positive),
        }),
    };
  }
  return cases;
}

function panel({ normals }: Inputs): Record<"targets" | "weights" | "feedback", Tensor> {
  return {
    targets: normals([PANEL_WIDTH, ROWS]),
    weights: normals([PANEL_WIDTH, ROWS]),
    feedback: normals([PANEL_WIDTH, PANEL_WIDTH], (value) => 0.05 * value),
  };
}

function positive(value: number): number {
  return 0.1 + 0.2 * Math.abs(value);
}

/** Codes of four bits. */
function smallCodes(shape: number[]): NdArray<Int8Array> {
  return { data: new Int8Array(sizeOf(shape)).map((_, i) => i * i % 15 - 7), shape };
}
