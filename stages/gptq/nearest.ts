/** Rounds a model without a pass over any text: each weight goes to the nearest level of its grid. */
import { discard, range } from "../../base/array.ts";
import { withPrefix } from "../../base/records.ts";
import { sitesOf } from "../../models/decoder.ts";
import { expertPrefix, expertsIn, expertSites, type Site } from "../../models/sites.ts";
import type { Arrays } from "../arrays.ts";
import { packBlock, writeQuantizedBlock } from "./artifact.ts";
import type { RoundingJob } from "./job.ts";
import { roundToNearest } from "./layers.ts";

/** Rounds and stores the blocks that the job has not finished yet, and then any tables. */
export async function roundBlocksToNearest(job: RoundingJob): Promise<void> {
  const { run, model: { decoder }, work, finishedBlocks } = job;
  using progress = run.reporter.progress("gptq", decoder.layers, { done: finishedBlocks.length });
  for (const layer of range(decoder.layers).slice(finishedBlocks.length)) {
    const sites = sitesOf(decoder, layer);
    const { quantized, noise } = await roundToNearest(job, `blocks.${layer}.`, sites);
    const expertsSite = expertsIn(sites);
    const experts = expertsSite && await roundExpertsToNearest(job, layer, expertsSite);
    await writeQuantizedBlock(work, layer, quantized, experts);
    finishedBlocks.push({ weights: noise, activations: {}, kv: {} });
    await work.checkpoint(finishedBlocks);
    progress.advance();
  }
  await job.roundTables?.();
}

/** The experts that `site` feeds, rounded and packed. Only one of them is unpacked at a time. */
async function roundExpertsToNearest(job: RoundingJob, layer: number, site: Site): Promise<Arrays> {
  const packed: Arrays = {};
  for (const expert of range(site.experts!.count)) {
    const { quantized } = await roundToNearest(job, `blocks.${layer}.${expertPrefix(expert)}`, expertSites(site));
    Object.assign(packed, withPrefix(expertPrefix(expert), packBlock(quantized)));
    for (const { codes } of Object.values(quantized)) discard(codes);
  }
  return packed;
}
