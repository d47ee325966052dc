/**
 * Predicts what error feedback gains in some blocks, without rounding anything. Rounding noise that passes through the
 * unit triangular factors U, between columns, and V, between rows, adds E[‖Ux‖² ‖Vg‖²] to the KL divergence. Here x is a
 * layer's input and g its output's gradient. The factors come from the calibration text, and the mean from other texts.
 */
import { evenlySpaced, type NdArray, range, rowsOf, sumOf } from "../../../base/array.ts";
import { underPrefix } from "../../../base/records.ts";
import { silent } from "../../../base/reporter.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Operand } from "../../../kernels/graph.ts";
import type { Tensor, Tensors } from "../../../kernels/tensor.ts";
import { compute, evaluate } from "../../../kernels/transfer.ts";
import { type Model, sitesOf } from "../../../models/decoder.ts";
import { embed } from "../../../models/embedding.ts";
import { BlockPass } from "../../../models/forward.ts";
import { loadPositions } from "../../../models/positions.ts";
import { linearsOf } from "../../../models/sites.ts";
import { loadDenseBlock, usesInt8 } from "../../../stages/arithmetic.ts";
import { crossEntropy } from "../../../stages/backward/cross_entropy.ts";
import { type BlockGradients, modelGradients, type Observer } from "../../../stages/backward/model_gradients.ts";
import { openFolded } from "../../../stages/fold/artifact.ts";
import { roomFor } from "../../../stages/footprint.ts";
import { statisticsSettings } from "../../../stages/gptq/calibrate.ts";
import { type Factored, factorHessian } from "../../../stages/gptq/gptq.ts";
import { type Guides, readGuides } from "../../../stages/gptq/guides.ts";
import { InputSums } from "../../../stages/gptq/input_statistics.ts";
import type { RowFeedback } from "../../../stages/gptq/row_feedback.ts";
import { isLossesStep } from "../../../stages/keys.ts";
import { dampingOf } from "../../../stages/recipe.ts";
import type { Run } from "../../../stages/run.ts";
import type { Inputs } from "../../../workflow/graph.ts";
import { Spool } from "../../../workflow/spool.ts";
import type { Options } from "../../options/schema.ts";
import { execute } from "../../pipeline/pipeline.ts";
import { prepare } from "../../pipeline/prepare.ts";

/** The number of blocks that are judged. They are evenly spaced. */
const BLOCKS = 2;

/** The predicted loss of one layer on one text, up to a factor that all layers share. */
export interface LayerLosses {
  readonly text: string;
  readonly layer: number;
  readonly linear: string;
  /** With no feedback, with GPTQ's between the columns, and with feedback between any rows as well. */
  readonly plain: number;
  readonly columns: number;
  readonly columnsAndRows: number;
}

/** The factor of each site's Hessian, by block and then by the site's name. */
type Factors = Map<number, Record<string, Factored>>;

/** Runs the preset q4_k_m up to its backward pass, and then judges its feedback on each text of `options.eval`. */
export async function predictFeedback(
  { options, scratch }: { options: Partial<Options>; scratch: string },
): Promise<LayerLosses[]> {
  // The effort thorough gives every site a Hessian.
  await using prepared = await prepare(
    { ...options, preset: "q4_k_m", effort: "thorough", weights: "gptq" },
    "eval",
    silent,
  );
  const { steps, stages, mixture, scores } = prepared;
  const artifacts = await execute({ ...prepared, steps: steps.slice(0, steps.indexOf(stages.gptq!)) });
  using model = await openFolded(artifacts.get(stages.fold!)!);
  const run = { ...prepared.run, model };
  const guides = await readGuides(artifacts.get(steps.find(isLossesStep)!)!);
  const { tokens } = await mixture!.read(((step) => artifacts.get(step)) as Inputs);

  using resources = new DisposableStack();
  const factors = await factorHessians(run, tokens, evenlySpaced(model.decoder.layers, BLOCKS), resources);
  const losses: LayerLosses[] = [];
  for (const { text } of scores) {
    const room = roomFor("gptq", run);
    using spool = new Spool(run.backend, scratch, room);
    const windows = range(text.tokens.shape[0]).map((window) => rowsOf(text.tokens, window, window + 1).data);
    await modelGradients(run.backend, spool, {
      model,
      windows,
      loss: crossEntropy(run.backend, model, spool, windows.map((ids) => ids.subarray(1))),
      expertRoom: room.experts,
      int8: usesInt8(run, "gradients"),
      observeBlock: (layer) =>
        lossObserver(
          run.backend,
          model,
          layer,
          factors.get(layer),
          guides,
          (found) => losses.push({ text: text.name, ...found }),
        ),
    });
  }
  return losses;
}

/** Takes the calibration text through the dense model, and factors the Hessians of `layers` as the stage gptq would. */
async function factorHessians(
  run: Run,
  tokens: NdArray<Int32Array>,
  layers: number[],
  resources: DisposableStack,
): Promise<Factors> {
  const { backend, model } = run;
  const { decoder } = model;
  const settings = statisticsSettings(run, tokens);
  using positions = loadPositions(backend, decoder, tokens.shape[1]);
  const streams = await Array.fromAsync(
    range(tokens.shape[0]),
    (i) => embed(backend, model, rowsOf(tokens, i, i + 1).data),
  );
  resources.defer(() => streams.forEach((stream) => stream[Symbol.dispose]()));
  const factors: Factors = new Map();
  for (const layer of range(layers.at(-1)! + 1)) {
    using weights = await loadDenseBlock(run, layer);
    using sumsOfBlock = new DisposableStack();
    const block = { decoder, layer, weights, scheme: {}, positions };
    const sites = layers.includes(layer) ? sitesOf(decoder, layer).filter(({ linears }) => linears.length > 0) : [];
    const sums = sites.map((site) => sumsOfBlock.use(new InputSums(backend, settings, block, site)));
    for (const window of streams.keys()) {
      using stream = streams[window];
      const { next, ...seen } = await backend.run<string>((graph) => {
        const pass = new BlockPass(graph, block);
        const next = pass.run(stream);
        const atSites = sites.flatMap(({ name }) => [
          [`${name}.input`, pass.seen.sites[name].input],
          [`${name}.stream`, pass.seen.sites[name].stream],
        ]);
        return { next, ...Object.fromEntries(atSites) };
      });
      streams[window] = next;
      for (const [i, { name }] of sites.entries()) {
        using input = seen[`${name}.input`];
        using before = seen[`${name}.stream`];
        await sums[i].add(window, { stream: before, input });
      }
    }
    for (const [i, { name, width }] of sites.entries()) {
      using statistics = await sums[i].take();
      const damping = dampingOf(run.recipe, width);
      const factored = resources.use(await factorHessian(backend, statistics.hessian!, damping, { byBlocks: true }));
      factors.getOrInsert(layer, {})[name] = factored;
    }
  }
  return factors;
}

/** Keeps a block's inputs and gradients if it has `factors`, and reports each layer's losses when all have come. */
function lossObserver(
  backend: Backend,
  { decoder }: Model,
  layer: number,
  factors: Record<string, Factored> | undefined,
  guides: Guides,
  report: (losses: Omit<LayerLosses, "text">) => void,
): Observer<BlockGradients> {
  const sites = sitesOf(decoder, layer).filter(({ name }) => factors?.[name]);
  const perToken: { linear: string; plainInputs: Float32Array; fedInputs: Float32Array; gradient: NdArray }[] = [];
  return {
    observe(graph, { linears }): Record<string, Operand> {
      // A window's first token is left out, since its few huge activations would hide everything else.
      const later = (x: Operand): Operand => graph.slice(x, 0, 1, x.shape[0]);
      return Object.fromEntries(sites.flatMap((site) => [
        [`input.${site.name}`, later(linears[site.linears[0].name].input)],
        ...linearsOf(site).map((linear) => [`gradient.${linear}`, later(linears[linear].gradient)]),
      ]));
    },
    async collect(results): Promise<void> {
      for (const site of sites) {
        const lengths = await squaredInputLengths(backend, results[`input.${site.name}`], factors![site.name]);
        for (const linear of linearsOf(site)) {
          perToken.push({
            linear,
            ...lengths,
            gradient: await backend.download(underPrefix("gradient.", results)[linear]),
          });
        }
      }
    },
    async finish(weights: Tensors): Promise<void> {
      for (const [linear, windows] of Map.groupBy(perToken, ({ linear }) => linear)) {
        const weight = weights[`${linear}.weight`];
        const { energies } = await compute(
          backend,
          (graph) => ({ energies: graph.reduce("sum", graph.mul(weight, weight)) }),
        );
        const feedback = guides(`blocks.${layer}.${linear}.weight`)?.rowFeedback;
        const totals = { plain: 0, columns: 0, columnsAndRows: 0 };
        for (const { plainInputs, fedInputs, gradient } of windows) {
          for (const token of plainInputs.keys()) {
            const row = rowsOf(gradient, token, token + 1).data;
            // A weight's rounding noise has a variance in proportion to the mean square of its row.
            const squaredLength = (g: Float32Array): number =>
              sumOf(range(g.length), (i) => g[i] ** 2 * energies.data[i]) / weight.shape[1];
            const plainGradient = squaredLength(row);
            totals.plain += plainInputs[token] * plainGradient;
            totals.columns += fedInputs[token] * plainGradient;
            totals.columnsAndRows += fedInputs[token] *
              (feedback ? squaredLength(throughRows(row, feedback)) : plainGradient);
          }
        }
        report({ layer, linear, ...totals });
      }
    },
    [Symbol.dispose](): void {},
  };
}

/** ‖x‖² and ‖Ux‖² for each row x of `input`. With the damped Hessian Gᵀ G, U is diag(G) G⁻ᵀ. */
async function squaredInputLengths(
  backend: Backend,
  input: Tensor,
  { factor, indices }: Factored,
): Promise<Record<"plainInputs" | "fedInputs", Float32Array>> {
  using columns = await evaluate(backend, (graph) => graph.gather(graph.transpose(input), indices));
  await factor.solveTransposed(columns);
  const { plain, fed } = await compute(backend, (graph) => {
    const scaled = graph.mul(columns, graph.concat(factor.diagonal, 0));
    return {
      plain: graph.reduce("sum", graph.mul(input, input)),
      fed: graph.reduce("sum", graph.mul(scaled, scaled), 0),
    };
  });
  return { plainInputs: plain.data, fedInputs: fed.data };
}

/** Vg, which is the gradient for each row's rounding noise, given that later rows cancel a part of that noise. */
function throughRows(gradient: Float32Array, { order, factors }: RowFeedback): Float32Array {
  const [heads, size] = order.shape;
  const result = gradient.slice();
  for (const head of range(heads)) {
    const rows = rowsOf(order, head, head + 1).data;
    for (let i = size - 1; i > 0; i--) {
      for (let j = 0; j < i; j++) result[rows[j]] -= factors.data[(head * size + i) * size + j] * result[rows[i]];
    }
  }
  return result;
}
