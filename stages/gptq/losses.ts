/**
 * What each of ggml's types would cost in each tensor. Independent errors ΔW in a layer with inputs x, whose outputs
 * have the loss's gradients g, add about ½ Σ gᵢ² xⱼ² ΔWᵢⱼ² to the KL divergence. One backward pass gives that for all.
 */
import { lengthOf, type NdArray, range, rowsOf } from "../../base/array.ts";
import { nonFinite } from "../../base/errors.ts";
import { underPrefix } from "../../base/records.ts";
import { TensorAverages } from "../../kernels/averages.ts";
import type { Backend } from "../../kernels/backend.ts";
import { gradients } from "../../kernels/gradients.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import { bundle, type Tensor } from "../../kernels/tensor.ts";
import { adopt, compute, evaluate, uploadAll } from "../../kernels/transfer.ts";
import { residualOf } from "../../models/carried.ts";
import { type Model, sitesOf } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { ggmlGrid } from "../../models/grids/ggml.ts";
import { type Losses, typesFor } from "../../models/grids/mixes.ts";
import { headInput } from "../../models/head.ts";
import { embed, loadBlock, loadPositions, readGroup, readRows } from "../../models/network.ts";
import { linearsOf } from "../../models/sites.ts";
import type { Step } from "../../workflow/graph.ts";
import { Spool } from "../../workflow/spool.ts";
import { openFolded } from "../fold/artifact.ts";
import { roomFor } from "../footprint.ts";
import { headGradient } from "../head_gradient.ts";
import type { Calibration, Run } from "../run.ts";

/** One of `EVERY` so many calibration windows is read, but at least `FEWEST`, and up to `LONGEST` tokens of each. */
const [EVERY, FEWEST, LONGEST] = [8, 4, 512];
/** The rows of a tensor that each type is tried on. */
const ROWS = 64;
/** The sum of a logit's squared gradients over the words, 1 − Σ p², in ordinary text. */
const HEAD_GRADIENT = 2 / 3;

/** Measures the `Losses` of `fold`, or of the user's model. They depend on no file's name, so all files share them. */
export function lossesStep(run: Run, calibration: Calibration, fold?: Step): Step<Losses> {
  return {
    stage: "gptq",
    version: 1,
    options: { losses: true },
    needs: { model: fold ?? run.modelHash, ...calibration.needs },
    async build(work, input): Promise<Losses> {
      using folded = fold && await openFolded(input(fold));
      using spool = new Spool(run.backend, work.scratch, roomFor("gptq", run));
      const [{ tokens }, all] = [await calibration.read(input), calibration.windows];
      const windows = spread(all, Math.max(FEWEST, Math.ceil(all / EVERY))).map((window) =>
        rowsOf(tokens, window, window + 1).data.subarray(0, LONGEST)
      );
      return await measure(run, folded ?? run.model, spool, windows);
    },
  };
}

async function measure({ backend, reporter }: Run, model: Model, spool: Spool, windows: Int32Array[]): Promise<Losses> {
  const { decoder, decoder: { layers } } = model;
  const [inputs, targets] = [windows.map((ids) => ids.subarray(0, -1)), windows.map((ids) => ids.subarray(1))];
  const length = inputs[0].length;
  using progress = reporter.progress("gptq, each tensor's loss", 3 * layers);
  using positions = loadPositions(backend, decoder, length + 1, range(length));
  using norm = uploadAll(backend, await readGroup(model, "norm."));
  const leave = (graph: Graph, x: Operand): Operand => headInput(graph, decoder, x, norm);
  const forward = async (from: number, to: string, map: (graph: Graph, x: Operand) => Operand): Promise<void> => {
    for (const i of inputs.keys()) {
      using x = await spool.get(`stream${from}`, i);
      await spool.put(to, i, await evaluate(backend, (graph) => map(graph, x.tensor)));
    }
  };
  /** Takes each window's cotangent back to the stream `to`, which `step` gives as `before`, and averages the rest. */
  const backward = async (
    to: number,
    step: (graph: Graph, x: Operand, cotangent: Operand) => Record<string, Operand>,
  ): Promise<Record<string, NdArray>> => {
    using averages = new TensorAverages(backend);
    for (const i of inputs.keys()) {
      using loans = new DisposableStack();
      const [x, cotangent] = [loans.use(await spool.get(`stream${to}`, i)), loans.use(await spool.get("cotangent", i))];
      const { before, ...rest } = await backend.run((graph) => step(graph, x.tensor, cotangent.tensor));
      await averages.add(loans.use(bundle(rest)));
      loans.dispose();
      await spool.put("cotangent", i, before);
    }
    return (await averages.settle()).means();
  };

  for (const [i, tokens] of inputs.entries()) await spool.put("stream0", i, await embed(backend, model, tokens));
  for (const layer of range(layers)) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const block = { decoder, layer, weights, scheme: {}, positions };
    await forward(layer, `stream${layer + 1}`, (graph, x) => new BlockPass(graph, block).run(x));
    progress.advance();
  }
  await forward(layers, "hidden", leave);
  await headGradient(backend, model, spool, targets);

  const losses: Record<string, Losses[string]> = {};
  const tryTable = async (
    name: string,
    ids: Int32Array[],
    { data: columns }: NdArray,
    factor: number,
  ): Promise<void> => {
    const words = ids.flatMap((own) => [...own]);
    const rows = await readRows(model, name, spread(words.length, 4 * ROWS).map((t) => words[t]));
    const total = factor * columns.reduce((sum, value) => sum + value) * lengthOf(rows.data) ** 2 / rows.shape[0];
    using sample = adopt(backend, rows);
    losses[name] = await tryTypes(backend, name, sample, columns, total);
  };
  const ofHead = await backward(layers, (graph, x, cotangent) => {
    const hidden = leave(graph, x);
    // From here on each token has the gradient of its window's summed loss.
    const { before } = gradients(graph, [[hidden, graph.mul(cotangent, inputs.length * length)]], { before: x });
    return { before, columns: meanRow(graph, varyingSquares(graph, hidden)) };
  });
  await tryTable("head.weight", targets, ofHead.columns, HEAD_GRADIENT);

  for (const layer of range(layers).reverse()) {
    using weights = await loadBlock(backend, { model, scheme: {} }, layer);
    const sums = await backward(layer, (graph, x, cotangent) => {
      const pass = new BlockPass(graph, { decoder, layer, weights, scheme: {}, positions });
      const after = pass.run(x);
      const { before, ...ofOutputs } = gradients<string>(graph, [[after, cotangent]], {
        ...pass.seen.outputs,
        before: x,
      });
      const results: Record<string, Operand> = {
        before,
        ...(layer === 0 && { columns: meanRow(graph, squares(graph, residualOf(graph, decoder, before))) }),
      };
      for (const site of pass.sites) {
        const x2 = varyingSquares(graph, pass.seen.sites[site.name].input);
        for (const linear of linearsOf(site)) {
          const g2 = squares(graph, ofOutputs[linear]);
          results[`${linear}.rows`] = meanRow(graph, graph.mul(g2, graph.reduce("sum", x2)));
          results[`${linear}.columns`] = meanRow(graph, graph.mul(x2, graph.reduce("sum", g2)));
        }
      }
      return results;
    });
    for (const linear of linearsOf(...sitesOf(decoder, layer))) {
      const [name, weight] = [`blocks.${layer}.${linear}.weight`, weights[`${linear}.weight`]];
      const { rows, columns } = underPrefix(`${linear}.`, sums);
      using picks = uploadVector(backend, spread(weight.shape[0], ROWS));
      using sample = await evaluate(backend, (graph) => graph.gather(weight, picks));
      const { total } = await compute(backend, (graph, put) => (
        { total: graph.matmul(put(rows), graph.reduce("sum", graph.mul(weight, weight))) }
      ));
      losses[name] = await tryTypes(backend, name, sample, columns.data, total.data[0]);
    }
    if (layer === 0) await tryTable("embedding", inputs, sums.columns, (decoder.embeddingScale ?? 1) ** 2);
    progress.advance(2);
  }
  return losses;
}

/**
 * The loss of each type on a tensor, from a `sample` of its rows. `columns` says how much each input counts, and `total`
 * is the sum of the rows' energies, each times how much it counts.
 */
async function tryTypes(
  backend: Backend,
  name: string,
  sample: Tensor,
  columns: Float32Array,
  total: number,
): Promise<Losses[string]> {
  const mean = columns.reduce((sum, value) => sum + value) / columns.length;
  if (!Number.isFinite(mean + total)) throw nonFinite(name);
  const importance = columns.map((value) => mean > 0 ? value / mean : 1);
  const losses: Losses[string] = {};
  for (const type of typesFor(columns.length)) {
    const grid = ggmlGrid(type);
    const scales = await grid.fit(backend, sample, { importance });
    using values = await grid.values(backend, await grid.round(backend, sample, scales));
    const { shares } = await compute(backend, (graph, put) => {
      const error = graph.sub(values, sample);
      const errors = graph.matmul(graph.mul(error, error), put({ data: importance, shape: [columns.length, 1] }));
      return { shares: graph.div(errors, graph.add(graph.reduce("sum", graph.mul(sample, sample)), 1e-30)) };
    });
    losses[type] = total * shares.data.reduce((sum, share) => sum + share) / sample.shape[0] / columns.length / 2;
  }
  return losses;
}

/** Without the first token, whose huge values rounding avoids almost for free, unless there is no other. */
function later(graph: Graph, x: Operand): Operand {
  return x.shape[0] > 1 ? graph.slice(x, 0, 1, x.shape[0]) : x;
}

function squares(graph: Graph, x: Operand): Operand {
  const own = later(graph, x);
  return graph.mul(own, own);
}

/** The squares about the mean, since GPTQ also avoids the one direction of that. */
function varyingSquares(graph: Graph, x: Operand): Operand {
  return squares(graph, graph.sub(x, meanRow(graph, later(graph, x))));
}

function meanRow(graph: Graph, x: Operand): Operand {
  return graph.div(graph.reduce("sum", x, 0), x.shape[0]);
}

/** At most `count` indices, evenly spread below `length`. */
function spread(length: number, count: number): number[] {
  const taken = Math.min(length, count);
  return range(taken).map((i) => Math.floor((i + 0.5) * length / taken));
}
