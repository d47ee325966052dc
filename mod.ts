/**
 * Takes a Hugging Face language model to 4-bit weights, activations and KV cache with learned rotations.
 *
 * ```ts
 * import { runPipeline } from "@thinquant/thinquant";
 *
 * const result = await runPipeline({ model: "distilbert/distilgpt2", bits: "w4a4kv4" });
 * console.log(result.perplexity.sotu.dense, result.perplexity.sotu.quantized);
 * ```
 *
 * @module
 */
export { InputError, RunError } from "./base/errors.ts";
export type { Progress, Reporter } from "./base/reporter.ts";
export type { BlockNoise } from "./models/noise.ts";
export { compare, type CompareOptions } from "./tasks/compare/compare.ts";
export type { ComparedFile, Comparison } from "./tasks/compare/result.ts";
export type { Options } from "./tasks/options/schema.ts";
export type { Cost } from "./tasks/pipeline/cost.ts";
export {
  type Completion,
  generate,
  type GenerateControl,
  type GenerateOptions,
  type Generation,
} from "./tasks/generate/generate.ts";
export {
  type ExportFormat,
  exportModel,
  type ExportOptions,
  type ExportResult,
  type LadderOptions,
} from "./tasks/export/export.ts";
export { estimateExport, type ExportEstimate } from "./tasks/export/dry_run.ts";
export { estimateRun, type RunEstimate } from "./tasks/pipeline/dry_run.ts";
export { type Control, runPipeline, runStage } from "./tasks/pipeline/pipeline.ts";
export { type Stage, STAGES } from "./tasks/pipeline/plan.ts";
export type { Result, StageResult, TaskResult, TextResult } from "./tasks/pipeline/result.ts";
export { runOnSlurm, submitToSlurm } from "./tasks/pipeline/slurm.ts";
export { type FetchedModel, fetchInputs, type FetchOptions, type FetchResult } from "./tasks/fetch/fetch.ts";
export { gc } from "./tasks/gc/gc.ts";
export { type Status, status } from "./tasks/status/status.ts";
export { terminalReporter } from "./workflow/progress.ts";
export type { GcOptions, GcResult } from "./workflow/store.ts";
