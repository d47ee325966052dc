/** Says which of the two programs run a checkpoint, and how. */
import type { FloatType } from "../../../models/decoder.ts";
import type { Obstacle, PlannedRun, Written } from "../format.ts";
import { transformersUsage } from "../hf.ts";
import type { Consumer } from "./consumer.ts";
import type { Needs } from "./needs.ts";
import { TRANSFORMERS } from "./transformers.ts";
import { serveCommand, VLLM } from "./vllm.ts";

function runs(consumer: Consumer, needs: Needs): boolean {
  return consumer.missingFeatures(needs).length === 0;
}

/** The obstacles to a checkpoint that neither program could run. */
export function consumerObstacles(needs: Needs): Obstacle[] {
  if (runs(TRANSFORMERS, needs)) return [];
  const fixes = TRANSFORMERS.missingFeatures(needs).map(({ fix }) => fix);
  const fixForTransformers = fixes.every((fix) => fix) ? Object.assign({}, ...fixes) : undefined;
  return VLLM.missingFeatures(needs).map(({ name, fix }) => ({
    cause: `Only vLLM runs ${listMissing(TRANSFORMERS, needs)}, and it does not support ${name}`,
    fix: fixForTransformers ?? fix,
  }));
}

/**
 * The value of the key `requires` in each group of the config, if the checkpoint is for vLLM alone. transformers would
 * skip what it lacks and compute nonsense, but it stops at a key that it does not know. vLLM reads only those it needs.
 */
export function requirementOf(needs: Needs): string | undefined {
  return runs(TRANSFORMERS, needs) ? undefined : `vLLM: transformers does not run ${listMissing(TRANSFORMERS, needs)}`;
}

/** What the card says of a checkpoint's consumers. `servedType` is the type that vLLM must be told, if any. */
export function describeConsumers(planned: PlannedRun, needs: Needs, servedType?: FloatType): Omit<Written, "config"> {
  const consumers = [TRANSFORMERS, VLLM].filter((consumer) => runs(consumer, needs));
  const modelType = String(planned.checkpoint.config.model_type);
  return {
    consumers: consumers.map(({ name }) => name),
    testing: consumers.map((consumer) => consumer.testing(needs, modelType)),
    usage: usageOf(planned, needs, serveCommand(needs, servedType)),
    notes: [...exclusionNotes(needs), ...consumers.flatMap((consumer) => consumer.notes(needs))],
  };
}

function usageOf(planned: PlannedRun, needs: Needs, serve: string): Written["usage"] {
  if (!runs(TRANSFORMERS, needs)) return { language: "sh", lines: [serve] };
  return runs(VLLM, needs) ? transformersUsage(planned, `# or: ${serve}`) : transformersUsage(planned);
}

function exclusionNotes(needs: Needs): string[] {
  if (!runs(VLLM, needs)) {
    return [`Only transformers runs this model: vLLM does not support ${listMissing(VLLM, needs)}.`];
  }
  if (runs(TRANSFORMERS, needs)) return [];
  const missing = listMissing(TRANSFORMERS, needs);
  return [`Only vLLM runs this model. transformers does not run ${missing}, so the config makes it refuse the model.`];
}

function listMissing(consumer: Consumer, needs: Needs): string {
  return consumer.missingFeatures(needs).map(({ name }) => name).join(" or ");
}
