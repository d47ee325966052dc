/** Stores a Hessian in about half of its size, as panels of rows that end at the diagonal. */
import { discard, type NdArray, spans, sumOf } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { adoptAll, evaluate } from "../../kernels/transfer.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { withExpertSites } from "../../models/sites.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { readArrays, writeArrays } from "../arrays.ts";

/** The name under which the Hessian of the head's input is stored. A site's is its prefix and its own name. */
export const HEAD_INPUT = "head";

/** With eight panels, a file holds 56% of the matrix. */
const PANELS = 8;

/** The bytes of the files of all of a model's blocks. */
export function storedHessianBytes(decoder: Decoder): number {
  const entries = sumOf(
    sitesByBlock(decoder).flat(),
    (site) => (site.experts?.count ?? 1) * sumOf(withExpertSites([site]), ({ width }) => width ** 2),
  );
  return 4 * entries * (PANELS + 1) / (2 * PANELS);
}

function fileOf(site: string): string {
  return `${site}.safetensors`;
}

/** Writes the Hessian of the site with this name, such as `blocks.3.down`. */
export async function writeHessian(backend: Backend, work: Workspace, site: string, hessian: Tensor): Promise<void> {
  const [width] = hessian.shape;
  const panels: Record<string, NdArray> = {};
  for (const [index, [start, end]] of spans(width, Math.ceil(width / PANELS)).entries()) {
    using panel = await evaluate(backend, (graph) => graph.slice(backend.rows(hessian, start, end), 1, 0, end));
    panels[index] = await backend.download(panel);
  }
  await writeArrays(work, fileOf(site), panels);
  Object.values(panels).forEach(discard);
}

/** The inverse of `writeHessian`. */
export async function readHessian(backend: Backend, artifact: Artifact, site: string): Promise<Tensor> {
  using byIndex = adoptAll(backend, await readArrays<Record<string, NdArray>>(artifact, fileOf(site)));
  // Keys that are whole numbers are listed in ascending order.
  const panels = Object.values<Tensor>(byIndex);
  const width = panels.at(-1)!.shape[1];
  const hessian = backend.zeros([width, width]);
  for (const [index, panel] of panels.entries()) {
    const [height, end] = panel.shape;
    const start = end - height;
    using rows = await evaluate(backend, (graph) => {
      const mirrored = panels.slice(index + 1).map((later) => graph.transpose(graph.slice(later, 1, start, end)));
      return graph.concat([panel, ...mirrored], 1);
    });
    await backend.copy(backend.rows(hessian, start, end), rows);
  }
  return hessian;
}
