/** Exports what a checkpoint holds beside its language model: the towers for images and sound, and the drafter. */
import type { NdArray, TypedArray } from "../../base/array.ts";
import { drafterTensorNames } from "../../models/checkpoint/drafter.ts";
import { liesIn } from "../../models/checkpoint/names.ts";
import { rowRanges } from "../../models/checkpoint/reader.ts";
import { canRotateStream } from "../../models/decoder.ts";
import { foldLayer } from "../../models/transforms/folding.ts";
import { streamWriterTransforms } from "../../models/transforms/fold_plan.ts";
import { ROTATIONS } from "../../stages/complete/artifact.ts";
import type { FinishedRun, Obstacle, PlannedRun } from "./format.ts";
import type { Entry } from "./weight_files.ts";

/** Whether R1 rotates the residual stream itself, so that what was made for the original's stream does not fit. */
export function rotatesStream({ rotated, checkpoint }: PlannedRun): boolean {
  return rotated && canRotateStream(checkpoint.decoder);
}

/** The names of the towers' tensors. */
export function towerTensors({ checkpoint }: PlannedRun): string[] {
  const modules = checkpoint.layout.towers?.modules ?? [];
  return [...checkpoint.others.keys()].filter((name) => liesIn(modules, name));
}

/**
 * The towers' layers that write into the residual stream, and so must be rotated by R1 along with it. Each comes with
 * the name of its weight, if the checkpoint has one of the stream's width.
 */
function projectionsToRotate(planned: PlannedRun): { module: string; weightName?: string }[] {
  const { decoder, layout, others } = planned.checkpoint;
  const names = towerTensors(planned);
  if (!rotatesStream(planned) || names.length === 0) return [];
  return layout.towers!.writers.flatMap((writer) => modulesOf(writer, names)).map((module) => ({
    module,
    weightName: names.find((name) =>
      `.${name}`.endsWith(`.${module}.weight`) && others.get(name)!.shape[0] === decoder.hidden
    ),
  }));
}

/** The modules that a writer stands for. If it has a `*`, there is one for each number that the tensors' `names` have. */
function modulesOf(writer: string, names: readonly string[]): string[] {
  if (!writer.includes("*")) return [writer];
  const [list] = writer.split("*");
  const numbers = new Set(names.flatMap((name) => name.split(list)[1]?.split(".")[0] ?? []));
  return [...numbers].map((number) => writer.replace("*", number));
}

/** An obstacle if the stream is rotated and a tower's output cannot be rotated with it. */
export function towerObstacles(planned: PlannedRun): Obstacle[] {
  const missing = projectionsToRotate(planned).find(({ weightName }) => !weightName);
  if (!missing) return [];
  return [{
    cause: `The checkpoint has no ${missing.module} of the stream's width, by which R1 would rotate its towers' output`,
    fix: { rotation: "none" },
  }];
}

/** The names of the drafter's tensors, unless R1 has rotated the embeddings and the hidden states that it reads. */
export function fittingDrafterTensors(planned: PlannedRun): string[] {
  return rotatesStream(planned) ? [] : drafterTensorNames(planned.checkpoint);
}

/**
 * The tensors of the towers and of a drafter that fits. They are the original's, except that the towers' layers which
 * write into the stream are rotated.
 */
export async function towerEntries(planned: PlannedRun, { rotations }: FinishedRun): Promise<Entry[]> {
  const { decoder, others } = planned.checkpoint;
  const rotated = new Map<string, NdArray>();
  for (const projection of projectionsToRotate(planned)) {
    const weightName = projection.weightName!;
    const biasName = weightName.replace(/weight$/, "bias");
    const layer = { weight: await others.get(weightName)!.read(), bias: await others.get(biasName)?.read() };
    const outputs = streamWriterTransforms(decoder, await ROTATIONS.read(rotations!, "r1"));
    const { weight, bias } = await foldLayer(planned.run.backend, layer as { weight: NdArray }, { outputs });
    rotated.set(weightName, weight);
    if (bias) rotated.set(biasName, bias);
  }
  return [...towerTensors(planned), ...fittingDrafterTensors(planned)].map((name) => {
    const { dtype, shape, read } = others.get(name)!;
    return {
      layout: { [name]: { dtype, shape } },
      async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
        if (rotated.has(name) || shape.length < 2) yield [name, rotated.get(name) ?? await read()];
        else for (const rows of rowRanges(shape)) yield [name, await read(rows)];
      },
    };
  });
}

/** Notes on the towers and the drafter, which the format has `exported` or not. */
export function towerNotes(planned: PlannedRun, { exported }: { readonly exported: boolean }): string[] {
  const towerCount = towerTensors(planned).length;
  const isRotated = projectionsToRotate(planned).length > 0;
  const notes: string[] = [];
  if (towerCount > 0 && exported) {
    const rotation = isRotated ? ", and their output is rotated by R1" : "";
    notes.push(`The towers for images or sound are not quantized${rotation}. The scores are of text.`);
  } else if (towerCount > 0) {
    const rotation = isRotated ? ". R1 has rotated its stream, so the original's towers no longer fit" : "";
    notes.push(`This is the language model alone${rotation}.`);
  }
  const outcome = exported ? "is kept, and is not quantized" : "is left out, since this format's consumers skip it";
  return [...notes, ...drafterNotes(planned, outcome)];
}

/** A note on the drafter, if the source has one. `outcome` says what became of it, provided that it fits the model. */
export function drafterNotes(planned: PlannedRun, outcome: string): string[] {
  const { checkpoint } = planned;
  if (drafterTensorNames(checkpoint).length === 0) return [];
  const end = rotatesStream(planned) ? "is left out, since R1 has rotated the stream that it reads" : outcome;
  return [`The module ${checkpoint.layout.drafter}, which drafts tokens for speculative decoding, ${end}.`];
}
