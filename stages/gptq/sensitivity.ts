/**
 * Measures how much rounding errors in each tensor would change the model's predictions.
 *
 * Take a linear layer with inputs x, whose outputs have the next-token loss's gradients g. To second order, independent
 * errors ΔW in its weight add ½ Σᵢⱼ mean(gᵢ² xⱼ²) ΔWᵢⱼ² to the KL divergence. This is the diagonal of the Fisher
 * information. One backward pass gives its row sums and column sums for all layers.
 */
import { evenlySpaced, l2Norm, type NdArray, range } from "../../base/array.ts";
import { nonFiniteError } from "../../base/errors.ts";
import { underPrefix } from "../../base/records.ts";
import { TensorAverages } from "../../kernels/averages.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { adopt, compute, evaluate, uploadAll } from "../../kernels/transfer.ts";
import { type Decoder, type Model, sitesOf } from "../../models/decoder.ts";
import type { ExpertObserver } from "../../models/expert_layer.ts";
import { readRows } from "../../models/read_tensors.ts";
import { attentionIn, expertPrefix, expertsIn, expertSites, linearsOf } from "../../models/sites.ts";
import type { Spool } from "../../workflow/spool.ts";
import { crossEntropy } from "../backward/cross_entropy.ts";
import { type BlockGradients, type GradientJob, modelGradients, type Observer } from "../backward/model_gradients.ts";
import type { Loss } from "../backward/pass.ts";
import {
  centredSquares,
  expertFisherSums,
  expertSquares,
  fisherSums,
  guidingSums,
  meanRow,
  squares,
} from "./fisher.ts";
import { blendImportance, type RoundingGuide } from "./guides.ts";
import { rowFeedbackOf } from "./row_feedback.ts";

/** This many rows stand for a layer when a type is tried on it. */
export const SAMPLE_ROWS = 64;
/** The rows of the embeddings and of the head differ more from each other, so their samples are larger. */
const TABLE_SAMPLE_ROWS = 4 * SAMPLE_ROWS;
/** In ordinary text, the squared gradients of a token's logits sum to about this. It is the mean of 1 − Σ p². */
const LOGIT_GRADIENT_ENERGY = 2 / 3;

/** The share of a layer's loss that feedback between its rows leaves. */
const LOSS_AFTER_ROW_FEEDBACK = 0.5;

/** All that is needed to predict the cost of rounding one tensor. */
export interface Sensitivity {
  /** The tensor's name in the `Model`. A name without an expert's number stands for that layer of all experts. */
  readonly name: string;
  /** Some of the tensor's rows. They are disposed when the callback that gets them returns. */
  readonly sample: Tensor;
  /** For each column, how much its squared errors count, up to a common factor. */
  readonly columns: Float32Array;
  /** The importance by which its scales will be searched, if that differs from `columns`. */
  readonly importance?: Float32Array;
  /** The sum over the rows of each row's squared length times its sum of Fisher information. */
  readonly total: number;
}

/** Asks a backward pass for guides to the rounding, and for the sensitivities that hold under that rounding. */
export interface Guidance {
  /** `[tokens, 1]`: the factor on the gradients at each position of a window, outside the experts. */
  readonly tokenFactors: NdArray;
  /** Whether the weights will be rounded by GPTQ, which avoids errors along the mean input. */
  readonly hasHessians: boolean;
  /** Whether the rows of q and k will pass their errors on. */
  readonly feedsRowsBack: boolean;
  onGuide(tensor: string, guide: RoundingGuide): void;
}

/** A model, the text to measure it on, and who gets the results. */
export interface SensitivityJob {
  readonly backend: Backend;
  readonly model: Model;
  /** Equally long windows of token ids. */
  readonly windows: readonly Int32Array[];
  /** The bytes that one block's experts may keep on the device. */
  readonly expertRoom: number;
  /** Whether the blocks' products are in int8, forward and backward. */
  readonly int8?: boolean;
  readonly guidance?: Guidance;
  readonly streamAfter?: GradientJob["streamAfter"];
  onTensor(sensitivity: Sensitivity): Promise<void>;
  readonly onSegment?: GradientJob["onSegment"];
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
    observe: (graph, hidden) => ({
      centred: meanRow(graph, centredSquares(graph, hidden)),
      uncentred: meanRow(graph, squares(graph, hidden)),
    }),
    collect: (results) => averages.add(results),
    async finish(): Promise<void> {
      const { centred, uncentred } = (await averages.settle()).means();
      const targets = job.windows.flatMap((tokens) => [...tokens.subarray(1)]);
      const columns = job.guidance?.hasHessians === false ? uncentred : centred;
      await reportTable(job, "head.weight", targets, columns, LOGIT_GRADIENT_ENERGY);
      job.guidance?.onGuide("head.weight", { importance: blendImportance([uncentred.data]) });
    },
    [Symbol.dispose]: () => averages[Symbol.dispose](),
  };
}

function blockObserver(job: SensitivityJob, layer: number): Observer<BlockGradients> & { experts: ExpertObserver } {
  const { backend, model, guidance } = job;
  const resources = new DisposableStack();
  const averages = resources.use(new TensorAverages(backend));
  const experts = resources.use(expertObserver(job, layer));
  const masks = guidance && resources.use(uploadAll(backend, masksOf(guidance.tokenFactors)));
  const headCounts = new Map(guidance?.feedsRowsBack ? layersWithHeads(model.decoder, layer) : []);
  return {
    observe(graph, { stream, linears }): Record<string, Operand> {
      const results = masks ? guidingSums(graph, linears, masks, headCounts) : fisherSums(graph, linears);
      if (layer === 0) {
        results.embedding = meanRow(graph, squares(graph, masks ? graph.mul(stream, masks.factors) : stream));
      }
      return results;
    },
    collect: (results) => averages.add(results),
    experts,
    async finish(weights): Promise<void> {
      const means = (await averages.settle()).means();
      for (const linear of linearsOf(...sitesOf(model.decoder, layer))) {
        const name = `blocks.${layer}.${linear}.weight`;
        await reportLinear(job, name, weights[`${linear}.weight`], underPrefix(`${linear}.`, means));
      }
      await experts.report();
      if (layer > 0) return;
      const inputs = job.windows.flatMap((tokens) => [...tokens.subarray(0, -1)]);
      await reportTable(job, "embedding", inputs, means.embedding, (model.decoder.embeddingScale ?? 1) ** 2);
      guidance?.onGuide("embedding", { importance: blendImportance([means.embedding.data]) });
    },
    [Symbol.dispose]: () => resources.dispose(),
  };
}

function masksOf(factors: NdArray): Record<"factors" | "later", NdArray> {
  return { factors, later: { ...factors, data: factors.data.map((_, position) => Number(position > 0)) } };
}

/** A block's q and k, each with its number of heads. In the other layers, feedback between rows gains nothing. */
function layersWithHeads(decoder: Decoder, layer: number): [linear: string, heads: number][] {
  const sites = sitesOf(decoder, layer);
  const attention = attentionIn(sites)?.producer;
  if (!attention) return [];
  const layers: [string, number][] = [[attention.query, attention.heads]];
  // Rows that pass their errors on are rounded apart, but the keys of latent attention may share scales between rows.
  if (!attention.latent) layers.push([attention.key, attention.kvHeads]);
  return layers.filter(([linear]) => linearsOf(...sites).includes(linear) && linear !== attention.value);
}

/** `sums` are the means over the windows of what fisher.ts gives for this layer. */
async function reportLinear(
  job: SensitivityJob,
  name: string,
  weight: Tensor,
  sums: Record<string, NdArray>,
): Promise<void> {
  const { backend, guidance, onTensor } = job;
  const [height] = weight.shape;
  const withSteadyPart = (part: NdArray, steady: NdArray): NdArray => ({
    ...part,
    data: part.data.map((value, i) => value + steady.data[i]),
  });
  const hasHessian = guidance?.hasHessians ?? true;
  const rows = hasHessian ? sums.rows : withSteadyPart(sums.rows, sums.steadyRows);
  const columns = hasHessian ? sums.columns : withSteadyPart(sums.columns, sums.steadyColumns);
  const { total, rowEnergies } = await compute(backend, (graph, put) => {
    const rowEnergies = graph.reduce("sum", graph.mul(weight, weight));
    return { total: graph.matmul(put(rows), rowEnergies), rowEnergies };
  });
  if (!Number.isFinite(total.data[0])) throw nonFiniteError(name);

  using indices = uploadVector(backend, evenlySpaced(height, SAMPLE_ROWS));
  using sample = await evaluate(backend, (graph) => graph.gather(weight, indices));
  const guide = guidance && {
    // The gradients know what a few outliers of the first token do, and the plain squares are less noisy.
    importance: blendImportance([withSteadyPart(sums.columns, sums.steadyColumns).data, sums.squares.data]),
    rowFeedback: sums.heads && rowFeedbackOf(sums.heads, rowEnergies.data),
  };
  const share = guide?.rowFeedback ? LOSS_AFTER_ROW_FEEDBACK : 1;
  await onTensor({ name, sample, columns: columns.data, importance: guide?.importance, total: share * total.data[0] });
  if (guide) guidance.onGuide(name, guide);
}

/** Sums the Fisher information of a block's experts, and reports it when all windows have passed. */
function expertObserver(job: SensitivityJob, layer: number): ExpertObserver & Disposable & { report(): Promise<void> } {
  const { backend, guidance } = job;
  const resources = new DisposableStack();
  const pooled = resources.use(new TensorAverages(backend));
  // Only the method that has no Hessians needs to know each expert's own inputs from this pass.
  const guidesExperts = guidance?.hasHessians === false;
  const byExpert = new Map<number, TensorAverages>();
  // How many experts, or groups of them, took tokens, summed over the windows.
  let visits = 0;
  return {
    takesGroups: !guidesExperts,
    observe: (graph, shown) => ({ ...expertFisherSums(graph, shown), ...guidesExperts && expertSquares(graph, shown) }),
    async collect(expert, results): Promise<void> {
      visits++;
      await pooled.add(results);
      if (!guidesExperts) return;
      await byExpert.getOrInsertComputed(expert, () => resources.use(new TensorAverages(backend))).add(results);
    },
    async report(): Promise<void> {
      const site = expertsIn(sitesOf(job.model.decoder, layer));
      if (!site) return;
      const means = (await pooled.settle()).means();
      const countedTokens = job.windows.length * Math.max(1, job.windows[0].length - 2);
      const linears = linearsOf(...expertSites(site));
      for (const linear of linears) {
        await reportExperts(job, layer, linear, underPrefix(`${linear}.`, means), visits / countedTokens);
      }
      for (const expert of guidesExperts ? range(site.experts.count) : []) {
        const own = (await byExpert.get(expert)?.settle())?.means();
        for (const linear of linears) {
          // With the average expert's squares added, an expert with few tokens goes mostly by those.
          const ownSquares = own?.[`${linear}.squares`].data;
          const summed = means[`${linear}.squares`].data.map((value, i) => value + (ownSquares?.[i] ?? 0));
          const name = `blocks.${layer}.${expertPrefix(expert)}${linear}.weight`;
          guidance!.onGuide(name, { importance: blendImportance([summed]) });
        }
      }
    },
    [Symbol.dispose]: () => resources.dispose(),
  };
}

/**
 * A GGUF file keeps one layer of all experts in one tensor, so they are reported as one. The `total` and the `columns`
 * are means over the visits of experts, and `visitsPerToken` turns the total into a mean over the tokens.
 */
async function reportExperts(
  { backend, model, onTensor }: SensitivityJob,
  layer: number,
  linear: string,
  { total, columns }: Record<string, NdArray>,
  visitsPerToken: number,
): Promise<void> {
  const { count } = expertsIn(sitesOf(model.decoder, layer))!.experts;
  const nameOf = (expert?: number): string => `blocks.${layer}.${expertPrefix(expert)}${linear}.weight`;
  const [height, width] = model.shapes.get(nameOf(0))!;
  const stackedRows = evenlySpaced(count * height, SAMPLE_ROWS);
  const data = new Float32Array(stackedRows.length * width);
  for (const [i, stackedRow] of stackedRows.entries()) {
    const row = await readRows(model, nameOf(Math.floor(stackedRow / height)), [stackedRow % height]);
    data.set(row.data, i * width);
  }
  using sample = adopt(backend, { data, shape: [stackedRows.length, width] });
  await onTensor({ name: nameOf(), sample, columns: columns.data, total: total.data[0] * visitsPerToken });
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
