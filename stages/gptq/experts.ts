/** Rounds a block's experts, each as an MLP that sees only its own tokens. */
import { discard, range } from "../../base/array.ts";
import { nonFiniteError } from "../../base/errors.ts";
import { withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { CrossSum, GramSum, type SumPrecision } from "../../kernels/gram.ts";
import type { Operand } from "../../kernels/graph.ts";
import { isFiniteOn } from "../../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { forEachInTurns } from "../../kernels/turns.ts";
import type { Block } from "../../models/block.ts";
import type { Model } from "../../models/decoder.ts";
import { slotsByExpert } from "../../models/expert_schedule.ts";
import { BlockPass } from "../../models/forward.ts";
import { int8Weights } from "../../models/int8.ts";
import { loadExpert, loadQuantized } from "../../models/load_block.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import { routeWindows } from "../../models/route_windows.ts";
import { expertPrefix, expertSites, linearsOf, type Site, weightsIn } from "../../models/sites.ts";
import type { Arrays } from "../arrays.ts";
import { packBlock } from "./artifact.ts";
import type { Visit } from "./block_calibration.ts";
import { InputBound } from "./input_bound.ts";
import type { CalibratedMethod, InputStatistics } from "./input_statistics.ts";
import { type ExpertInputs, expertInputs, routedRows, shrunkTokens } from "./routed_rows.ts";

/** The experts that take turns hold at most this many codes in the host's memory. */
const MAX_WAITING_CODES = 2 ** 28;

/** How the statistics of experts are computed. By default all is in f32. */
export interface ExpertArithmetic {
  /** Whether gate and up multiply in int8 to give the input of down. */
  readonly int8?: boolean;
  readonly precision?: SumPrecision;
}

/** The experts that one `site` of the quantized model's `block` feeds, and the statistics that they need. */
interface ExpertsAtSite extends ExpertArithmetic {
  readonly backend: Backend;
  readonly model: Model;
  readonly block: Block;
  readonly site: Site;
  readonly method: CalibratedMethod;
  /** Whether the statistics need a `bound` on the inputs. */
  readonly needsBound: boolean;
  /** `[windows, length]` of the calibration text. */
  readonly textShape: readonly number[];
  /** The bytes that the block's experts may keep on the device. No pool holds any of them yet, so their inputs can. */
  readonly room: number;
}

/** The rounding of those experts. */
export interface ExpertJob extends ExpertsAtSite {
  /** Rounds the layers that read a site. Their names in the model start with `prefix`. */
  round(site: Site, originals: Tensors, statistics: InputStatistics, prefix: string): Promise<QuantizedBlock>;
  /** Is called after each expert. */
  onExpert(): void;
}

/** The rounded experts of one block. */
export interface RoundedExperts {
  /** Their weights as they are stored, each under its `expertPrefix`. */
  readonly packed: Arrays;
  readonly count: number;
  /** How many had so few tokens that their Hessian was shrunk toward that of all tokens. */
  readonly shrunk: number;
}

/** Rounds every expert. `visit` lends the calibration windows, which stand at the job's site. */
export async function roundExperts(job: ExpertJob, visit: Visit): Promise<RoundedExperts> {
  const tokensByExpert = await routeText(job, visit);
  using inputs = await expertInputs(job.backend, visit, job.textShape, job.room);
  const packedByExpert: Arrays[] = [];
  await forEachInTurns(job.backend, range(tokensByExpert.length), expertsAtOnce(job, inputs), async (expert) => {
    const quantized = await roundExpert(job, inputs, expert, tokensByExpert[expert]);
    packedByExpert[expert] = withPrefix(expertPrefix(expert), packBlock(quantized));
    for (const { codes } of Object.values(quantized)) discard(codes);
    job.onExpert();
  });
  const packed: Arrays = Object.assign({}, ...packedByExpert);
  const widest = Math.max(...expertSites(job.site).map(({ width }) => width));
  const shrunk = tokensByExpert.filter((tokens) => tokens.length < widest).length;
  return { packed, count: tokensByExpert.length, shrunk };
}

/** How many experts can take turns. The stage's footprint covers one, and the others share what the inputs leave. */
function expertsAtOnce({ site, method, room }: ExpertsAtSite, inputs: ExpertInputs): number {
  const weights = weightsIn([site], 1);
  // An expert waits with a Hessian and its factor, or with the factor and four copies of the site's weights.
  const floatsAt = (expertSite: Site): number => {
    const hessian = expertSite.width ** 2;
    const drift = method === "gptq" ? 0 : 2 * hessian;
    return drift + Math.max(2 * hessian, hessian + 4 * weightsIn([expertSite]));
  };
  const bytes = Float32Array.BYTES_PER_ELEMENT * (weights + Math.max(...expertSites(site).map(floatsAt)));
  return Math.floor(Math.min(1 + (room - inputs.bytes) / bytes, MAX_WAITING_CODES / weights));
}

/** Sums the Hessians of every expert without rounding any. `onHessian` gets each with its site's name in the model. */
export async function sumExpertHessians(
  job: ExpertsAtSite,
  visit: Visit,
  onHessian: (site: string, hessian: Tensor) => Promise<void>,
): Promise<void> {
  const { backend, model, block } = job;
  using inputs = await expertInputs(backend, visit, job.textShape, job.room);
  for (const [expert, tokens] of (await routeText(job, visit)).entries()) {
    using originals = await loadExpert(backend, { model, scheme: {} }, block.layer, expert);
    for (const site of expertSites(job.site)) {
      const name = `blocks.${block.layer}.${expertPrefix(expert)}${site.name}`;
      using statistics = await expertStatistics(job, inputs, { name, site, tokens, originals, rounded: originals });
      await onHessian(name, statistics.hessian!);
    }
  }
}

/** For each expert, the tokens that the quantized model's router sends to it, by their positions in the whole text. */
async function routeText({ backend, block, site, textShape }: ExpertsAtSite, visit: Visit): Promise<number[][]> {
  const [windows, length] = textShape;
  const tokens = range(site.experts!.count).map((): number[] => []);
  using routed = await routeWindows(
    backend,
    block,
    windows,
    async (window, loans) => (await visit(window, loans)).state,
  );
  for (const window of range(windows)) {
    for (const [expert, slots] of slotsByExpert(routed(window).chosenExperts!.onHost, tokens.length).entries()) {
      for (const slot of slots) tokens[expert].push(window * length + slot % length);
    }
  }
  return tokens;
}

/** Rounds the gate and up projections of one expert, and then its down projection on what the rounded ones give. */
async function roundExpert(
  job: ExpertJob,
  inputs: ExpertInputs,
  expert: number,
  tokens: number[],
): Promise<QuantizedBlock> {
  const { backend, model, block } = job;
  const prefix = `blocks.${block.layer}.${expertPrefix(expert)}`;
  using originals = await loadExpert(backend, { model, scheme: {} }, block.layer, expert);
  const roundAt = async (site: Site, roundedSoFar: Record<string, Tensor>): Promise<QuantizedBlock> => {
    const expertSite = { name: prefix + site.name, site, tokens, originals, rounded: roundedSoFar };
    using statistics = await expertStatistics(job, inputs, expertSite);
    return await job.round(site, originals, statistics, prefix);
  };
  const [inputSite, productSite] = expertSites(job.site);
  const gateAndUp = await roundAt(inputSite, {});
  using rounded = bundle(await loadQuantized(backend, inputSite, gateAndUp, block.scheme));
  return { ...gateAndUp, ...await roundAt(productSite, rounded) };
}

/** One of the two sites of one expert. */
interface ExpertSite {
  /** Its name in the model. */
  readonly name: string;
  readonly site: Site;
  /** The tokens that are routed to the expert, by their positions in the whole text. */
  readonly tokens: number[];
  readonly originals: Tensors;
  /** The weights that replace the originals in the quantized model so far. */
  readonly rounded: Record<string, Tensor>;
}

/**
 * The statistics at one of an expert's two sites. The dense model's expert gets the same tokens, whatever its router
 * says.
 */
async function expertStatistics(
  { backend, block, site, method, needsBound, int8, precision, textShape: [windows, length] }: ExpertsAtSite,
  inputs: ExpertInputs,
  { name, site: expertSite, tokens, originals, rounded }: ExpertSite,
): Promise<InputStatistics & Disposable> {
  // A GPU takes as many rows at once as all experts get from one window, for which a pass has room.
  const batchRows = backend.capabilities.separateMemory ? length * site.experts!.active : length;
  const batches = routedRows(backend, inputs, shrunkTokens(tokens, windows * length, expertSite.width), batchRows);
  using hessianSum = new GramSum(backend, expertSite.width, precision);
  using driftSum = method === "gptq" ? undefined : new CrossSum(backend, expertSite.width, expertSite.width, precision);
  using bound = needsBound ? new InputBound(backend) : undefined;
  const readsProduct = expertSite.name !== site.name;
  const int8CopiesOf = (weights: Record<string, Tensor>): Promise<Tensors> => {
    const [inputSite] = expertSites(site);
    const hasFloats = linearsOf(inputSite).every((linear) => `${linear}.weight` in weights);
    return int8Weights(backend, int8 && readsProduct && hasFloats ? [inputSite] : [], weights, { hadamard: true });
  };
  using denseInt8 = await int8CopiesOf(driftSum ? originals : {});
  using roundedInt8 = await int8CopiesOf(rounded);
  const denseWeights = { ...block.weights, ...originals, ...denseInt8 };
  const weights = { ...block.weights, ...originals, ...rounded, ...roundedInt8 };
  const inputAtSite = (pass: BlockPass, rows: Operand): Operand => readsProduct ? pass.expertProduct(site, rows) : rows;

  for await (const batch of batches) {
    using terms = await backend.run((graph) => {
      const pass = new BlockPass(graph, { ...block, weights });
      const input = inputAtSite(pass, batch.input);
      // Refit leaves out the site's own quantizer, whose noise would only blur its regression.
      const rows = method === "refit" ? input : pass.round(expertSite, input);
      const densePass = new BlockPass(graph, { ...block, weights: denseWeights, scheme: {} });
      const denseInput = batch.dense && inputAtSite(densePass, batch.dense);
      const terms: Record<string, Operand> = { rows: graph.mul(rows, batch.rootWeights) };
      if (bound) terms.input = input;
      if (denseInput) terms.errors = graph.mul(graph.sub(denseInput, rows), batch.rootWeights);
      return terms;
    });
    await hessianSum.add(terms.rows);
    await bound?.add(terms.input);
    await driftSum?.add(terms.rows, terms.errors);
  }
  const hessian = await hessianSum.take();
  if (!await isFiniteOn(backend, hessian)) {
    hessian[Symbol.dispose]();
    throw nonFiniteError(`${name}.input`);
  }
  const drift = await driftSum?.take();
  return {
    hessian,
    drift,
    bound: await bound?.read(),
    expertTokens: tokens.length,
    [Symbol.dispose]: () => [hessian, drift].forEach((sum) => sum?.[Symbol.dispose]()),
  };
}
