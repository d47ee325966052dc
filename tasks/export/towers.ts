/** What a checkpoint holds beside its language model: towers for images or sound, and a module that drafts tokens. */
import type { NdArray, TypedArray } from "../../base/array.ts";
import { liesIn } from "../../models/checkpoint/names.ts";
import { canRotateStream } from "../../models/decoder.ts";
import { foldLayer } from "../../models/transforms/folding.ts";
import { streamWriting } from "../../models/transforms/fold_plan.ts";
import { ROTATIONS } from "../../stages/complete/artifact.ts";
import type { FinishedRun, Obstacle, PlannedRun } from "./format.ts";
import type { Entry } from "./weight_files.ts";

/** The names of the towers' tensors. */
export function towerTensors({ checkpoint: { others, layout } }: PlannedRun): string[] {
  return [...others.keys()].filter((name) => liesIn(layout.towers?.modules ?? [], name));
}

/** The towers' layers that R1 must turn, each with the name of its weight if the checkpoint has a fitting one. */
function turnedWriters(subject: PlannedRun): { module: string; weight?: string }[] {
  const [{ checkpoint: { decoder, layout, others }, rotated }, names] = [subject, towerTensors(subject)];
  if (!rotated || !canRotateStream(decoder) || names.length === 0) return [];
  return layout.towers!.writers.map((module) => ({
    module,
    weight: names.find((name) =>
      `.${name}`.endsWith(`.${module}.weight`) && others.get(name)!.shape[0] === decoder.hidden
    ),
  }));
}

/** A tower whose output could not follow the stream. */
export function towerObstacle(subject: PlannedRun): Obstacle {
  const lost = turnedWriters(subject).find(({ weight }) => !weight);
  return lost && {
    cause: `The checkpoint has no ${lost.module} of the stream's width, by which R1 would turn its towers' output`,
    fix: "--rotation none",
  };
}

/** The towers as they were, but that what writes into the stream turns with it. */
export async function towerEntries(subject: PlannedRun, { rotations }: FinishedRun): Promise<Entry[]> {
  const { checkpoint: { decoder, others }, run: { backend } } = subject;
  const turned = new Map<string, NdArray>();
  for (const { weight: name } of turnedWriters(subject)) {
    const biasName = name!.replace(/weight$/, "bias");
    const layer = { weight: await others.get(name!)!.read(), bias: await others.get(biasName)?.read() };
    const outputs = streamWriting(decoder, await ROTATIONS.read(rotations!, "r1"));
    const { weight, bias } = await foldLayer(backend, layer as { weight: NdArray }, { outputs });
    turned.set(name!, weight);
    if (bias) turned.set(biasName, bias);
  }
  return towerTensors(subject).map((name) => {
    const { dtype, shape, read } = others.get(name)!;
    return {
      layout: { [name]: { dtype, shape } },
      async *pieces(): AsyncGenerator<[string, NdArray<TypedArray>]> {
        yield [name, turned.get(name) ?? await read()];
      },
    };
  });
}

/** What became of the towers in a format that has them `carried` or not, and of the drafter. */
export function towerNotes(subject: PlannedRun, carried: boolean): string[] {
  const [{ others, layout }, towers] = [subject.checkpoint, towerTensors(subject).length];
  const turns = turnedWriters(subject).length > 0;
  return [
    towers > 0 && carried &&
    `The towers for images or sound are not quantized${
      turns ? ", and their output turns with R1" : ""
    }. The scores are of text.`,
    towers > 0 && !carried &&
    `This is the language model alone${
      turns ? ". R1 has turned its stream, so the original's towers no longer fit" : ""
    }.`,
    others.size > towers && `The module ${layout.drafter}, which drafts tokens for speculative decoding, is left out.`,
  ].filter((note) => typeof note === "string");
}
