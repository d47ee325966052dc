/** Writes Qwen3.5's drafter as llama.cpp takes it: as one more block, which only speculative decoding runs. */
import { spans } from "../../../base/array.ts";
import { parseBits } from "../../../formats/bits.ts";
import { type Metadata, typed } from "../../../formats/gguf_metadata.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { adoptRows } from "../../../kernels/transfer.ts";
import { DRAFTER_INPUTS, openDrafter } from "../../../models/checkpoint/drafter.ts";
import type { FloatType, Model } from "../../../models/decoder.ts";
import type { GgufArchitecture } from "../../../models/families/gguf.ts";
import { drafterTypeOf } from "../../../models/grids/served/drafter.ts";
import type { GgmlType } from "../../../models/grids/ggml/type.ts";
import { type StoredTensor, storedTensors } from "../checkpoint_model.ts";
import type { PlannedRun } from "../format.ts";
import { drafterNotes, rotatesStream } from "../towers.ts";
import { layoutOf } from "./architecture.ts";
import type { GgufTensor } from "./file.ts";
import { ggufTensor } from "./tensors.ts";

/** llama.cpp's names for the drafter's tensors outside its block. */
const OUTER_NAMES = {
  [DRAFTER_INPUTS.projection]: "nextn.eh_proj.weight",
  [DRAFTER_INPUTS.embeddingNorm]: "nextn.enorm.weight",
  [DRAFTER_INPUTS.hiddenNorm]: "nextn.hnorm.weight",
  "norm.gain": "nextn.shared_head_norm.weight",
};

/** A matrix is rounded in pieces of about this many weights, which bounds the memory. */
const PIECE_WEIGHTS = 2 ** 21;

/** What a file holds and says of the source's drafter. */
export interface GgufDrafter {
  /** Present if the file holds it. */
  readonly model?: Model;
  /** These keys replace those of the model, and lack the architecture's name. */
  readonly metadata: Metadata;
  readonly notes: readonly string[];
}

/** Keeps a drafter that fits the exported model and has the one block that llama.cpp runs. */
export function drafterOf(planned: PlannedRun): GgufDrafter {
  const { checkpoint } = planned;
  const model = rotatesStream(planned) ? undefined : openDrafter(checkpoint);
  if (!model) {
    return {
      metadata: {},
      notes: drafterNotes(planned, "is left out, since a file takes only one whole block of Qwen3.5's kind"),
    };
  }
  const metadata = { block_count: typed.count(checkpoint.decoder.layers + 1), nextn_predict_layers: typed.count(1) };
  return { model, metadata, notes: drafterNotes(planned, "is kept. llama-server runs it with --spec-type draft-mtp") };
}

/** The drafter's tensors. In a quantized file its matrices are rounded to the nearest levels, with no calibration. */
export function drafterTensors(
  { run, checkpoint }: PlannedRun,
  architecture: GgufArchitecture,
  { model }: GgufDrafter,
  floatType: FloatType,
): GgufTensor[] {
  if (!model) return [];
  const block = `blk.${checkpoint.decoder.layers}.`;
  const inBlock = storedTensors(model, layoutOf(architecture, model))
    .filter(({ name }) => name.startsWith("blk.0."))
    .map((tensor) => ({ ...tensor, name: tensor.name.replace("blk.0.", block) }));
  const outside = Object.entries(OUTER_NAMES).map(([part, name]): StoredTensor => (
    { name: block + name, shape: model.shapes.get(part)!, transposed: false, parts: [part] }
  ));
  const bits = parseBits(run.options.bits).weights;
  const unquantized = { ...model, quantized: (): Promise<undefined> => Promise.resolve(undefined) };
  return [...inBlock, ...outside].map((tensor) => {
    const { name, shape, parts } = tensor;
    const type = bits ? drafterTypeOf(model, parts[0], bits) : undefined;
    if (type) return { name, shape, type, pieces: () => roundedPieces(run.backend, model, parts, type) };
    return ggufTensor(unquantized, tensor, { floatType });
  });
}

async function* roundedPieces(
  backend: Backend,
  model: Model,
  parts: readonly string[],
  type: GgmlType,
): AsyncGenerator<ArrayBufferView> {
  const grid = type.grid();
  for (const part of parts) {
    const [height, width] = model.shapes.get(part)!;
    for (const [start, end] of spans(height, Math.ceil(PIECE_WEIGHTS / width))) {
      const read = ([from, to]: [number, number]): ReturnType<Model["read"]> =>
        model.read(part, [start + from, start + to]);
      using rows = await adoptRows(backend, [end - start, width], read);
      const { codes, scales } = await grid.round(backend, rows, await grid.fit(backend, rows));
      yield type.codec.encode(codes, scales).data;
    }
  }
}
