import { basename, dirname, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { statOf } from "../../formats/hub/repository.ts";
import type { Options } from "../options/schema.ts";
import { writerIn } from "../cli/output.ts";
import { execute } from "../pipeline/pipeline.ts";
import { prepare } from "../pipeline/prepare.ts";
import { describeResult, type Result } from "../pipeline/result.ts";
import { renderPage } from "./page.ts";

/** The result of the run, and the absolute path of its page. */
export interface Report extends Result {
  readonly report: string;
}

/** Runs the stages whose results are not in the store, and writes one HTML page about the run to `out`. */
export async function writeReport(
  options: Partial<Options>,
  out: string,
  reporter: Reporter = silent,
): Promise<Report> {
  const path = resolve(out);
  if ((await statOf(path))?.isDirectory) throw new InputError(`--out must name a file, and ${path} is a folder.`);
  const write = await writerIn(dirname(path));
  await using prepared = await prepare(options, "eval", reporter);
  const artifacts = await execute(prepared);
  const result = await describeResult(prepared, artifacts);
  const page = await renderPage({ prepared, artifacts, result }, options);
  await write(basename(path), page);
  return { ...result, report: path };
}
