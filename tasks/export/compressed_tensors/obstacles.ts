/**
 * The runs that a compressed-tensors checkpoint cannot hold, or that none of its consumers would compute as eval did.
 */
import { parseBits } from "../../../formats/bits.ts";
import { type Decoder, sitesByBlock } from "../../../models/decoder.ts";
import type { Layout } from "../../../models/families/layout.ts";
import { unusualParts } from "../../../models/parts.ts";
import { r4Sites } from "../../../models/sites.ts";
import { type Obstacle, onlineObstacles, type PlannedRun, quantizerObstacles, weightsOnly } from "../format.ts";
import { towerObstacles } from "../towers.ts";
import { floatStorageOf } from "./needs.ts";

/** Lists the obstacles that do not depend on which consumer is to run the checkpoint. */
export function obstaclesOf(planned: PlannedRun, layout: Layout): Obstacle[] {
  const { decoder } = planned.checkpoint;
  const { options, recipe } = planned.run;
  // No other option would help with these, so they are named alone.
  const moduleObstacle = moduleObstacleOf(decoder, layout);
  if (moduleObstacle) return [moduleObstacle];

  const { weights, activations } = parseBits(options.bits);
  const floats = floatStorageOf(planned);
  const isAsymmetric = activations !== undefined && !floats && !recipe.scheme.activations?.symmetric;
  const obstacles = [
    ...onlineObstacles(planned, floats ? ["blocks"] : ["blocks", "r4"]),
    ...quantizerObstacles(planned, { quantizesActivations: true }),
    ...towerObstacles(planned),
  ];
  if (isAsymmetric && unusualParts(decoder).includes("experts")) {
    obstacles.push({ cause: "No consumer quantizes the inputs of experts asymmetrically", fix: weightsOnly(planned) });
  }
  if (isAsymmetric && unusualParts(decoder).includes("heads of several sizes")) {
    obstacles.push({ cause: "It has one size of head for the activations before o", fix: weightsOnly(planned) });
  }
  if (!weights) {
    obstacles.push({
      cause: `--bits ${options.bits} leaves the weights as they are`,
      fix: weightsOnly(planned),
    });
  }
  const clips = options.clipTails ||
    [options.clip, options.headClip, options.downClip].some((clip) => (clip ?? 1) !== 1);
  if (activations && clips) {
    obstacles.push({
      cause: "Its activation quantizer does not clip",
      fix: { clip: 1, headClip: 1, downClip: 1, ...(options.clipTails && { clipTails: false }) },
    });
  }
  return [...obstacles, ...r4Obstacles(planned)];
}

function moduleObstacleOf(decoder: Decoder, layout: Layout): Obstacle | undefined {
  const limit = "The library packs only Linear modules";
  if (layout.linears.some(({ transposed, stacked }) => transposed && !stacked)) {
    return { cause: `${limit}, and ${decoder.family} has Conv1D` };
  }
  if (layout.linears.some(({ stacked }) => stacked) && unusualParts(decoder).includes("experts")) {
    return { cause: `${limit}, and its consumers load ${decoder.family}'s experts only as stacks` };
  }
  return undefined;
}

function r4Obstacles(planned: PlannedRun): Obstacle[] {
  const { recipe } = planned.run;
  if (!recipe.onlineHadamards.r4) return [];
  const { decoder, shapes } = planned.checkpoint;
  const places = sitesByBlock(decoder).flatMap((sites, layer) =>
    r4Sites(sites).map((site) => ({ site, linear: `blocks.${layer}.${site.linears[0].name}` }))
  );
  const fix = { online: "none" } as const;
  const obstacles: Obstacle[] = [];
  if (unusualParts(decoder).includes("experts")) obstacles.push({ cause: "No consumer runs R4 inside experts", fix });
  if (places.some(({ linear }) => shapes.has(`${linear}.bias`))) {
    obstacles.push({ cause: "vLLM runs R4 only before a layer without a bias", fix });
  }
  const allAreGatedMlps = places.every(({ site }) => site.producer.kind === "product" && site.folds);
  const haveOneWidth = places.every(({ site }) => site.width === places[0].site.width);
  if (!allAreGatedMlps || !haveOneWidth) obstacles.push({ cause: "It holds one R4, for gated MLPs of one width", fix });
  return obstacles;
}
