/** Rounds a block's experts one at a time, each as an MLP that sees only its own tokens. */
import { discard, range } from "../../base/array.ts";
import { nonFinite } from "../../base/errors.ts";
import { withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { CrossSum, GramSum } from "../../kernels/gram.ts";
import type { Operand } from "../../kernels/graph.ts";
import { isFiniteOn } from "../../kernels/matrices.ts";
import { bundle, type Tensors } from "../../kernels/tensor.ts";
import { compute } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import type { Model } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { loadExpert, loadQuantized, type QuantizedBlock } from "../../models/network.ts";
import { route } from "../../models/routing.ts";
import { expertPrefix, expertSites, type Site } from "../../models/sites.ts";
import type { Arrays } from "../arrays.ts";
import { packBlock } from "./artifact.ts";
import type { Visit } from "./block_calibration.ts";
import { InputBound } from "./input_bound.ts";
import type { Calibrated, InputStatistics } from "./input_statistics.ts";
import { type RoutedRows, routedRows, shrunkTokens } from "./routed_rows.ts";

/** The experts at one site of the quantized model's `block`. */
export interface ExpertJob {
  readonly backend: Backend;
  readonly model: Model;
  readonly block: Block;
  readonly site: Site;
  readonly method: Calibrated;
  /** `[windows, length]` of the calibration text. */
  readonly shape: readonly number[];
  /** Whether the statistics need their `bound`. */
  readonly peaks: boolean;
  /** Rounds the layers that read a site, whose tensors start with `prefix`. */
  round(site: Site, originals: Tensors, statistics: InputStatistics, prefix: string): Promise<QuantizedBlock>;
  onExpert(): void;
}

/** All experts' weights `packed` under their `expertPrefix`, and how many had a Hessian `shrunk` for lack of tokens. */
export async function roundExperts(job: ExpertJob, visit: Visit): Promise<{ packed: Arrays; shrunk: number }> {
  const { backend, model, block, site, shape: [windows, length] } = job;
  const [sites, packed] = [expertSites(site), {}];
  const routed = await tokensByExpert(job, visit);
  for (const [expert, tokens] of routed.entries()) {
    using originals = await loadExpert(backend, { model, scheme: {} }, block.layer, expert);
    using rounded = bundle<string>({});
    const quantized: QuantizedBlock = {};
    for (const own of sites) {
      const prefix = `blocks.${block.layer}.${expertPrefix(expert)}`;
      const rows = routedRows(backend, visit, shrunkTokens(tokens, windows * length, own.width), length);
      using statistics = await sumRows(job, own, rows, originals, rounded);
      if (!await isFiniteOn(backend, statistics.hessian)) throw nonFinite(`${prefix}${own.name}.input`);
      Object.assign(quantized, await job.round(own, originals, statistics, prefix));
      if (own === sites[0]) Object.assign(rounded, await loadQuantized(backend, own, quantized, block.scheme));
    }
    Object.assign(packed, withPrefix(expertPrefix(expert), packBlock(quantized)));
    for (const { codes } of Object.values(quantized)) discard(codes);
    job.onExpert();
  }
  return { packed, shrunk: routed.filter((tokens) => sites.some(({ width }) => tokens.length < width)).length };
}

/** The places in the whole text of the tokens that the quantized model's router gives each expert. */
async function tokensByExpert(
  { backend, block, site, shape: [windows, length] }: ExpertJob,
  visit: Visit,
): Promise<number[][]> {
  const tokens = range(site.experts!.count).map((): number[] => []);
  for (const window of range(windows)) {
    using loans = new DisposableStack();
    const { state } = await visit(window, loans);
    const { logits } = await compute(
      backend,
      (graph) => ({ logits: new BlockPass(graph, block).routerLogits(site, state) }),
    );
    for (const [expert, slots] of route(site.experts!, logits).slots.entries()) {
      for (const slot of slots) tokens[expert].push(window * length + slot % length);
    }
  }
  return tokens;
}

/** The statistics at one of an expert's sites. The dense model's expert takes the same tokens, whatever its router says. */
async function sumRows(
  { backend, block, site, method, peaks }: ExpertJob,
  own: Site,
  batches: AsyncIterable<RoutedRows>,
  originals: Tensors,
  rounded: Tensors,
): Promise<InputStatistics & Disposable> {
  using gram = new GramSum(backend, own.width);
  using cross = method === "gptq" ? undefined : new CrossSum(backend, own.width, own.width);
  using bound = peaks ? new InputBound(backend) : undefined;
  for await (const { input, dense, roots } of batches) {
    using seen = await backend.run((graph): Record<string, Operand> => {
      const weights = { ...block.weights, ...originals };
      const quantized = new BlockPass(graph, { ...block, weights: { ...weights, ...rounded } });
      const inputOf = (pass: BlockPass, rows: Operand): Operand =>
        own.name === site.name ? rows : pass.expertProduct(site, rows);
      const given = inputOf(quantized, input);
      const rows = method === "refit" ? given : quantized.round(own, given);
      const wanted = dense && inputOf(new BlockPass(graph, { ...block, weights, scheme: {} }), dense);
      return {
        rows: graph.mul(rows, roots),
        ...(bound && { given }),
        ...(wanted && { errors: graph.mul(graph.sub(wanted, rows), roots) }),
      };
    });
    await gram.add(seen.rows);
    await bound?.add(seen.given);
    await cross?.add(seen.rows, seen.errors);
  }
  const [hessian, drift] = [await gram.take(), await cross?.take()];
  return {
    hessian,
    drift,
    bound: await bound?.read(),
    [Symbol.dispose]: () => [hessian, drift].forEach((sum) => sum?.[Symbol.dispose]()),
  };
}
