/**
 * Rounds a model without a pass over any text. Each weight is rounded by GPTQ if its Hessian is stored, and otherwise
 * goes to the nearest level of its grid.
 */
import { discard, range } from "../../base/array.ts";
import { withPrefix } from "../../base/records.ts";
import { bundle } from "../../kernels/tensor.ts";
import { compute } from "../../kernels/transfer.ts";
import { sitesOf } from "../../models/decoder.ts";
import { loadTensor } from "../../models/load_block.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import { type BlockNoise, decibels, errorRatio } from "../../models/noise.ts";
import { expertPrefix, expertsIn, expertSites, type Site } from "../../models/sites.ts";
import { releaseFreedMemory } from "../../workflow/memory.ts";
import type { Arrays } from "../arrays.ts";
import { packBlock, writeQuantizedBlock } from "./artifact.ts";
import { HEAD_INPUT } from "./hessian_files.ts";
import type { RoundingJob } from "./job.ts";
import { roundSite } from "./layers.ts";

/** Rounds and stores the blocks that the job has not finished yet, and then any tables. */
export async function roundBlocksWithoutPass(job: RoundingJob): Promise<void> {
  const { run, model: { decoder }, work, finishedBlocks } = job;
  using progress = run.reporter.progress("gptq", decoder.layers, { done: finishedBlocks.length });
  for (const layer of range(decoder.layers).slice(finishedBlocks.length)) {
    const sites = sitesOf(decoder, layer);
    const { quantized, noise } = await roundSites(job, `blocks.${layer}.`, sites);
    const expertsSite = expertsIn(sites);
    const experts = expertsSite && await roundExperts(job, layer, expertsSite);
    await writeQuantizedBlock(work, layer, quantized, experts);
    finishedBlocks.push({ weights: noise, activations: {}, kv: {} });
    await work.checkpoint(finishedBlocks);
    progress.advance();
  }
  await job.roundTables?.(await job.storedHessian?.(HEAD_INPUT));
}

/** The experts that `site` feeds, rounded and packed. Only one of them is unpacked at a time. */
async function roundExperts(job: RoundingJob, layer: number, site: Site): Promise<Arrays> {
  const packed: Arrays = {};
  const { count, active } = site.experts!;
  const { calibrationWindows, windowLength } = job.run.recipe;
  // A stored Hessian does not say how many tokens it has, so each expert counts as an average one.
  const expertTokens = calibrationWindows * windowLength * active / count;
  for (const expert of range(count)) {
    const prefix = `blocks.${layer}.${expertPrefix(expert)}`;
    const { quantized } = await roundSites(job, prefix, expertSites(site), expertTokens);
    Object.assign(packed, withPrefix(expertPrefix(expert), packBlock(quantized)));
    for (const { codes } of Object.values(quantized)) discard(codes);
  }
  return packed;
}

/** Rounds the layers of some sites, whose names in the model start with `prefix`, and gives each weight's SNR. */
async function roundSites(
  job: RoundingJob,
  prefix: string,
  sites: readonly Site[],
  expertTokens?: number,
): Promise<{ quantized: QuantizedBlock; noise: BlockNoise["weights"] }> {
  const { backend, budget } = job.run;
  const quantized: QuantizedBlock = {};
  const noise: BlockNoise["weights"] = {};
  for (const site of sites.filter(({ linears }) => linears.length > 0)) {
    using originals = bundle<string>({});
    for (const { name } of site.linears) {
      originals[`${name}.weight`] = await loadTensor(backend, job.model, `${prefix}${name}.weight`);
    }
    using hessian = await job.storedHessian?.(prefix + site.name);
    const layers = await roundSite(job, site, originals, { hessian, expertTokens }, prefix);
    for (const [name, weight] of Object.entries(layers)) {
      using rounded = await weight.grid.values(backend, weight);
      const { ratio } = await compute(
        backend,
        (graph) => ({ ratio: errorRatio(graph, rounded, originals[`${name}.weight`]) }),
      );
      noise[name] = decibels(ratio.data[0], prefix + name);
    }
    Object.assign(quantized, layers);
    if (hessian) releaseFreedMemory(budget);
  }
  return { quantized, noise };
}
