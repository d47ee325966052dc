/**
 * Measures how much rounding errors in each tensor would change the model's predictions.
 *
 * Take a linear layer with inputs x, whose outputs have the next-token loss's gradients g. To second order, independent
 * errors ΔW in its weight add ½ Σᵢⱼ mean(gᵢ² xⱼ²) ΔWᵢⱼ² to the KL divergence. This is the diagonal of the Fisher
 * information. One backward pass gives its row sums and column sums for all layers.
 */
import { l2Norm, type NdArray, range } from "../../base/array.ts";
import { underPrefix } from "../../base/records.ts";
import { TensorAverages } from "../../kernels/averages.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { adopt, compute, evaluate } from "../../kernels/transfer.ts";
import { type Model, sitesOf } from "../../models/decoder.ts";
import type { ExpertGradients, ExpertObserver } from "../../models/expert_layer.ts";
import { readRows } from "../../models/read_tensors.ts";
import { expertPrefix, expertsIn, expertSites, linearsOf } from "../../models/sites.ts";
import type { Spool } from "../../workflow/spool.ts";
import { crossEntropy } from "../backward/cross_entropy.ts";
import { type BlockGradients, modelGradients, type Observer } from "../backward/model_gradients.ts";
import type { Loss } from "../backward/pass.ts";

/** This many rows stand for a layer when a type is tried on it. */
const SAMPLE_ROWS = 64;
/** The rows of the embeddings and of the head differ more from each other, so their samples are larger. */
const TABLE_SAMPLE_ROWS = 4 * SAMPLE_ROWS;
/** In ordinary text, the squared gradients of a token's logits sum to about this. It is the mean of 1 − Σ p². */
const LOGIT_GRADIENT_ENERGY = 2 / 3;

/** All that is needed to predict the cost of rounding one tensor. */
export interface Sensitivity {
  /** The tensor's name in the `Model`. A name without an expert's number stands for that layer of all experts. */
  readonly name: string;
  /** Some of the tensor's rows. They are disposed when the callback that gets them returns. */
  readonly sample: Tensor;
  /** For each column, how much its squared errors count, up to a common factor. */
  readonly columns: Float32Array;
  /** The sum over the rows of each row's squared length times its sum of Fisher information. */
  readonly total: number;
}

/** A model, the text to measure it on, and who gets the results. */
export interface SensitivityJob {
  readonly backend: Backend;
  readonly model: Model;
  /** Equally long windows of token ids. */
  readonly windows: readonly Int32Array[];
  /** The bytes that one block's experts may keep on the device. */
  readonly expertRoom: number;
  onTensor(sensitivity: Sensitivity): Promise<void>;
  /** Is called twice for each block and twice for the last norm, to show progress. */
  onSegment?(): void;
}

/** Measures every quantized tensor: the head, then the blocks from the last to the first, and then the embeddings. */
export async function measureSensitivities(job: SensitivityJob, spool: Spool): Promise<void> {
  await modelGradients(job.backend, spool, {
    ...job,
    loss: summedCrossEntropy(job, spool),
    observeHead: () => headObserver(job),
    observeBlock: (layer) => blockObserver(job, layer),
  });
}

/**
 * The next-token loss summed over all tokens, so that a token's gradient does not shrink as the text grows. It scales
 * the mean back up, because summing directly would round differently from the losses that users have stored.
 */
function summedCrossEntropy({ backend, model, windows }: SensitivityJob, spool: Spool): Loss {
  const meanLoss = crossEntropy(backend, model, spool, windows.map((tokens) => tokens.subarray(1)));
  const tokenCount = windows.length * (windows[0].length - 1);
  return async (outputs, gradients) => {
    const mean = await meanLoss(outputs, gradients);
    for (const window of windows.keys()) {
      using loans = new DisposableStack();
      const gradient = loans.use(await gradients.get(window)).tensor;
      const scaled = await evaluate(backend, (graph) => graph.mul(gradient, tokenCount));
      loans.dispose();
      await gradients.put(window, scaled);
    }
    return mean * tokenCount;
  };
}

function headObserver(job: SensitivityJob): Observer<Operand> {
  const averages = new TensorAverages(job.backend);
  return {
    observe: (graph, hidden) => ({ columns: meanRow(graph, centredSquares(graph, hidden)) }),
    collect: (results) => averages.add(results),
    async finish(): Promise<void> {
      const { columns } = (await averages.settle()).means();
      const targets = job.windows.flatMap((tokens) => [...tokens.subarray(1)]);
      await reportTable(job, "head.weight", targets, columns, LOGIT_GRADIENT_ENERGY);
    },
    [Symbol.dispose]: () => averages[Symbol.dispose](),
  };
}

function blockObserver(job: SensitivityJob, layer: number): Observer<BlockGradients> & { experts: ExpertObserver } {
  const { backend, model } = job;
  const averages = new TensorAverages(backend);
  const expertAverages = new TensorAverages(backend);
  // How many experts took tokens, summed over the windows.
  let expertVisits = 0;
  return {
    observe: (graph, { stream, linears }) => ({
      ...fisherSums(graph, linears),
      ...(layer === 0 && { embedding: meanRow(graph, squares(graph, stream)) }),
    }),
    collect: (results) => averages.add(results),
    experts: {
      observe: expertFisherSums,
      collect(_expert, results): Promise<void> {
        expertVisits++;
        return expertAverages.add(results);
      },
    },
    async finish(weights): Promise<void> {
      const means = (await averages.settle()).means();
      await reportLinears(job, layer, weights, means);
      const countedTokens = job.windows.length * Math.max(1, job.windows[0].length - 2);
      await reportExperts(job, layer, (await expertAverages.settle()).means(), expertVisits / countedTokens);
      if (layer > 0) return;
      const inputs = job.windows.flatMap((tokens) => [...tokens.subarray(0, -1)]);
      await reportTable(job, "embedding", inputs, means.embedding, (model.decoder.embeddingScale ?? 1) ** 2);
    },
    [Symbol.dispose](): void {
      averages[Symbol.dispose]();
      expertAverages[Symbol.dispose]();
    },
  };
}

/** For each layer, the sums of its Fisher information along each of its `rows` and each of its `columns`. */
function fisherSums(graph: Graph, linears: BlockGradients["linears"]): Record<string, Operand> {
  const results: Record<string, Operand> = {};
  const inputSquares = new Map<Operand, Operand>();
  for (const [name, { input, gradient }] of Object.entries(linears)) {
    const x2 = inputSquares.getOrInsertComputed(input, () => centredSquares(graph, input));
    const g2 = squares(graph, gradient);
    results[`${name}.rows`] = meanRow(graph, graph.mul(g2, graph.reduce("sum", x2)));
    results[`${name}.columns`] = meanRow(graph, graph.mul(x2, graph.reduce("sum", g2)));
  }
  return results;
}

/**
 * For each layer of one expert, the `columns` and `total` of its `Sensitivity`, summed over the expert's tokens in a
 * window. As in the other layers, the window's first token is left out and the inputs are centred.
 */
function expertFisherSums(graph: Graph, { weights, positions, linears }: ExpertGradients): Record<string, Operand> {
  const counted = graph.binary("less", 0, positions);
  const count = graph.binary("max", graph.reduce("sum", counted, 0), 1);
  // An expert may have few tokens, so their variance about their own mean needs Bessel's correction.
  const tokenWeights = graph.mul(counted, graph.div(count, graph.binary("max", graph.sub(count, 1), 1)));
  const results: Record<string, Operand> = {};
  for (const [name, { input, gradient }] of Object.entries(linears)) {
    const mean = graph.div(graph.reduce("sum", graph.mul(input, counted), 0), count);
    const centred = graph.sub(input, mean);
    const x2 = graph.mul(graph.mul(centred, centred), tokenWeights);
    const g2 = graph.mul(gradient, gradient);
    const rows = graph.reduce("sum", graph.mul(g2, graph.reduce("sum", x2)), 0);
    results[`${name}.total`] = weightedEnergy(graph, rows, weights[`${name}.weight`]);
    results[`${name}.columns`] = graph.reduce("sum", graph.mul(x2, graph.reduce("sum", g2)), 0);
  }
  return results;
}

async function reportLinears(
  { backend, model, onTensor }: SensitivityJob,
  layer: number,
  weights: Tensors,
  fisher: Record<string, NdArray>,
): Promise<void> {
  for (const linear of linearsOf(...sitesOf(model.decoder, layer))) {
    const weight = weights[`${linear}.weight`];
    const { rows, columns } = underPrefix(`${linear}.`, fisher);
    using indices = uploadVector(backend, evenlySpaced(weight.shape[0], SAMPLE_ROWS));
    using sample = await evaluate(backend, (graph) => graph.gather(weight, indices));
    const { total } = await compute(backend, (graph, put) => ({ total: weightedEnergy(graph, put(rows), weight) }));
    await onTensor({ name: `blocks.${layer}.${linear}.weight`, sample, columns: columns.data, total: total.data[0] });
  }
}

/**
 * A GGUF file keeps one layer of all experts in one tensor, so they are reported as one. `fisher` is a mean over the
 * visits of experts, and `visitsPerToken` turns that into a mean over the tokens.
 */
async function reportExperts(
  { backend, model, onTensor }: SensitivityJob,
  layer: number,
  fisher: Record<string, NdArray>,
  visitsPerToken: number,
): Promise<void> {
  const site = expertsIn(sitesOf(model.decoder, layer));
  if (!site) return;
  for (const linear of linearsOf(...expertSites(site))) {
    const nameOf = (expert?: number): string => `blocks.${layer}.${expertPrefix(expert)}${linear}.weight`;
    const [height, width] = model.shapes.get(nameOf(0))!;
    const stackedRows = evenlySpaced(site.experts.count * height, SAMPLE_ROWS);
    const data = new Float32Array(stackedRows.length * width);
    for (const [i, stackedRow] of stackedRows.entries()) {
      const row = await readRows(model, nameOf(Math.floor(stackedRow / height)), [stackedRow % height]);
      data.set(row.data, i * width);
    }
    using sample = adopt(backend, { data, shape: [stackedRows.length, width] });
    const { total, columns } = underPrefix(`${linear}.`, fisher);
    await onTensor({ name: nameOf(), sample, columns: columns.data, total: total.data[0] * visitsPerToken });
  }
}

/**
 * Reports the embeddings or the head. Their rows count by how often their tokens occur, so the sample is the rows of
 * some of the text's `tokenIds`. `factor` is what each row's Fisher information has besides the sum over the `columns`.
 */
async function reportTable(
  { backend, model, onTensor }: SensitivityJob,
  name: string,
  tokenIds: readonly number[],
  { data: columns }: NdArray,
  factor: number,
): Promise<void> {
  const rows = await readRows(model, name, evenlySpaced(tokenIds.length, TABLE_SAMPLE_ROWS).map((t) => tokenIds[t]));
  const total = factor * columns.reduce((sum, value) => sum + value) * l2Norm(rows.data) ** 2 / rows.shape[0];
  using sample = adopt(backend, rows);
  await onTensor({ name, sample, columns, total });
}

/** The sum of the squared lengths of a weight's rows, each multiplied by its entry of `rowWeights` `[1, rows]`. */
function weightedEnergy(graph: Graph, rowWeights: Operand, weight: Operand): Operand {
  return graph.matmul(rowWeights, graph.reduce("sum", graph.mul(weight, weight)));
}

/**
 * Drops a window's first token, unless it is the only one. Its activations are huge, but they lie in one direction, in
 * which GPTQ avoids errors almost for free.
 */
function withoutFirstToken(graph: Graph, x: Operand): Operand {
  return x.shape[0] > 1 ? graph.slice(x, 0, 1, x.shape[0]) : x;
}

function squares(graph: Graph, x: Operand): Operand {
  const counted = withoutFirstToken(graph, x);
  return graph.mul(counted, counted);
}

/** The squares of the inputs about their mean, which is one more direction in which GPTQ avoids errors. */
function centredSquares(graph: Graph, x: Operand): Operand {
  return squares(graph, graph.sub(x, meanRow(graph, withoutFirstToken(graph, x))));
}

function meanRow(graph: Graph, x: Operand): Operand {
  return graph.div(graph.reduce("sum", x, 0), x.shape[0]);
}

/** At most `count` indices below `length`, evenly spaced. */
export function evenlySpaced(length: number, count: number): number[] {
  const taken = Math.min(length, count);
  return range(taken).map((i) => Math.floor((i + 0.5) * length / taken));
}
