/** Exports one model, or a ladder of several sizes of it, into one folder. */
import { resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { inspectSteps } from "../../workflow/graph.ts";
import type { Digests } from "../../workflow/hashing.ts";
import { checkBudgets } from "../pipeline/memory.ts";
import { SharedInputs } from "../pipeline/shared_inputs.ts";
import { haveSameSource, readManifest } from "./manifest.ts";
import { checkOutput } from "./output_folder.ts";
import { type ExportOptions, type LadderOptions, requestsOf } from "./request.ts";
import { exportRung, prepareRung, type Rung, type RungResult, type WrittenFiles } from "./rung.ts";
import type { ExportFormat } from "./writers.ts";

export type { ExportFormat, ExportOptions, LadderOptions };

/** The result of the run that was exported last, and what was written. */
export interface ExportResult extends RungResult {
  /** Its `path` is the folder `out`, and its `files` are all that exports have written there, except the manifest. */
  readonly export: WrittenFiles;
  /** The result of each rung, in the order given. It is present only for a ladder. */
  readonly ladder?: readonly RungResult[];
}

/**
 * Runs the pipeline, or takes it from the store, and adds the model that it scored to the folder `out`, with its
 * tokenizer, config and model card. A ladder's models are added one by one, so a failure costs none that is finished.
 * Throws an `InputError` before any work if a format cannot express its run, or if `out` cannot take a model.
 */
export async function exportModel(
  options: LadderOptions,
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<ExportResult> {
  const { out } = options;
  const hasOut = typeof out === "string" && out !== "";
  // A model that is added to a folder goes to the same repository as those before it.
  const repo = options.repo ?? (hasOut ? (await readManifest(out))?.repo : undefined);
  const requests = await requestsOf({ ...options, repo });
  if (!hasOut) throw new InputError("--out must name a folder.");
  for (const { resolved: { store, model, rotations } } of requests) {
    await checkOutput(out, [store, ...await existingPaths([model, rotations])]);
  }

  await using inputs = new SharedInputs();
  const ladder = { out, rungCount: requests.length, inputs, reporter: warningOnce(reporter) };
  const rungs = await Array.fromAsync(requests, (request) => prepareRung(request, ladder));
  await checkTogether(rungs);

  const results: RungResult[] = [];
  let files: Digests = {};
  for (const [i, rung] of rungs.entries()) {
    if (rungs.length > 1) reporter.info(`Model ${i + 1} of ${rungs.length}: ${rung.model.name}.`);
    const { result, folderFiles } = await exportRung(rung, ladder);
    results.push(result);
    files = folderFiles;
  }
  const last = results.at(-1)!;
  return {
    ...last,
    export: { ...last.export, path: resolve(out), files },
    ...(rungs.length > 1 && { ladder: results }),
  };
}

/** Refuses rungs that do not fit into one folder, and a budget that only a later rung would find too small. */
async function checkTogether(rungs: readonly Rung[]): Promise<void> {
  const places = rungs.map(({ model }) => model.stem ?? `${model.name} as ${model.format}`);
  const repeated = places.find((place, i) => places.indexOf(place) < i);
  if (repeated) throw new InputError(`Two models of the ladder would both be ${repeated}. Give each its own --out.`);
  for (const { model, prepared } of rungs.slice(1)) {
    if (!haveSameSource(model, rungs[0].model)) {
      throw new InputError("The presets of a ladder name different models. Give each its own --out.");
    }
    const standings = await inspectSteps(prepared.store, prepared.steps);
    const pending = prepared.steps.filter((step) => !standings.get(step)!.artifact);
    if (pending.length > 0) checkBudgets(prepared, pending.map(({ stage }) => stage));
  }
}

/** Gives a reporter that passes on each warning once, since the rungs find the same faults in what they share. */
function warningOnce(reporter: Reporter): Reporter {
  const given = new Set<string>();
  return {
    progress: (...args) => reporter.progress(...args),
    info: (message) => reporter.info(message),
    warn(message): void {
      if (!given.has(message)) reporter.warn(message);
      given.add(message);
    },
  };
}

/** Gives the real paths of those that exist. A model's name may also be a hub id. */
async function existingPaths(paths: readonly (string | null)[]): Promise<string[]> {
  const realPaths = await Promise.all(
    paths.map((path) => path === null ? null : Deno.realPath(path).catch(() => null)),
  );
  return realPaths.filter((path) => path !== null);
}
