import { type NdArray, range, spans } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { mapValues, withPrefix } from "../../base/records.ts";
import { SafetensorsWriter, type TensorInfo } from "../../formats/safetensors.ts";
import type { Backend } from "../../kernels/backend.ts";
import { sideBySide } from "../../kernels/lanes.ts";
import { isTensor, type Tensor } from "../../kernels/tensor.ts";
import { adoptRows, READ_FLOATS, viewRows } from "../../kernels/transfer.ts";
import { sitesByBlock, sitesOf } from "../../models/decoder.ts";
import { expectNextBlock, readGroup } from "../../models/network.ts";
import { hadamardCore } from "../../models/rotations/hadamard.ts";
import { r2, r2Site } from "../../models/rotations/names.ts";
import type { Rotation } from "../../models/rotations/rotation.ts";
import { attentionIn, expertsIn, madeBy, r4Sites, rangeWidth } from "../../models/sites.ts";
import { FoldPlan, streamWriting } from "../../models/transforms/fold_plan.ts";
import { foldOnDevice, type Folds } from "../../models/transforms/folding.ts";
import { r1Place } from "../../models/transforms/places.ts";
import { rotationTransform } from "../../models/transforms/rotation_transform.ts";
import type { Step } from "../../workflow/graph.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { blockFile, expertsFile } from "../arrays.ts";
import { readBalance } from "../capture/artifact.ts";
import { ROTATIONS } from "../complete/artifact.ts";
import { foldKey } from "../keys.ts";
import type { Run } from "../run.ts";
import { checkFolded, type Description, writeDescription } from "./artifact.ts";
import { applyFolded, applyOnline } from "./balance.ts";

const STORED = { f32: "F32", f16: "F16", bf16: "BF16" } as const;
/** Floats of a table that are folded at a time on the CPU. A GPU takes as many as one read-back brings. */
const PIECE = 2 ** 20;
/** What a piece holds meanwhile: itself, its result and one step between. */
const PIECE_BYTES = 3 * 4 * PIECE;

/** Writes the model with its rotations folded into the weights. Without quantization it gives the same logits. */
export function foldStep(run: Run, complete?: Step, balance?: Step): Step<Description> {
  return {
    ...foldKey(run, complete, balance),
    build: (work, input) => fold(run, work, complete && input(complete), balance && input(balance)),
  };
}

async function fold(run: Run, work: Workspace, rotations?: Artifact, balances?: Artifact): Promise<Description> {
  const { backend, model, model: { decoder, dtype }, reporter } = run;
  const { onlineHadamards: online, seed } = run.recipe;
  const balancesOnline = run.recipe.balance.mode === "online";
  const rotation = async (name: string): Promise<Rotation | undefined> =>
    rotations && await ROTATIONS.read(rotations, name);
  const r1 = await rotation("r1");
  const place = r1Place(decoder, online);
  noteInexactWidths(run, r1 !== undefined || balancesOnline);
  const isDone = (layer: number): boolean =>
    work.has(blockFile(layer)) && (!expertsIn(sitesOf(decoder, layer)) || work.has(expertsFile(layer)));
  const layers = range(decoder.layers).filter((layer) => !isDone(layer));
  using progress = reporter.progress("fold", decoder.layers + 1, { done: decoder.layers - layers.length });
  // In lanes, the blocks save little time, and leave memory behind that grows with the depth.
  for (const layer of layers) {
    const plan = await FoldPlan.of(model, layer);
    expectNextBlock(model, layer);
    const balance = balances && await readBalance(balances, layer);
    if (balance && balancesOnline) {
      await applyOnline(plan, balance, { keys: online.r3, down: online.r4 }, new Random(seed, `online.${layer}`));
    } else {
      if (balance) applyFolded(plan, balance);
      if (r1) {
        if (place === "weights") {
          plan.absorbNorms();
          plan.rotateStream(r1);
        } else if (place === "inputs") plan.rotateInputs(r1);
        const site = r2Site(decoder, layer);
        if (site) await plan.rotateValues(site, (await rotation(r2(layer)))!);
      }
      if (online.r3) plan.hadamardOnKeys();
      const attended = attentionIn(plan.sites);
      if (online.r3 && attended && !attended.folds) plan.hadamardOnValues(attended);
      const random = online.r4 ? new Random(seed, `r4.${layer}`) : undefined;
      plan.hadamardOnProducts(random, balance && (({ name }) => balance[`${name}.scale`]));
      // R4 leaves no channel larger than another.
      for (const site of online.r4 ? [] : madeBy("product", plan.sites)) {
        const order = balance?.[`${site.name}.order`];
        if (order) plan.reorderUnits(site, order);
      }
    }
    const write = (file: string, shapes: Shapes, tensors: Named): Promise<void> =>
      work.write(file, (path) => writeBlock(run, path, layer, shapes, tensors), { aside: true });
    const experts = plan.expertShapes();
    if (Object.keys(experts).length > 0) await write(expertsFile(layer), experts, plan.applyToExperts(backend));
    using held = new DisposableStack();
    const tensors = await plan.apply(backend, held);
    const shapes = mapValues(tensors, ({ shape }: NdArray | Tensor) => shape);
    await write(blockFile(layer), shapes, Object.entries(tensors));
    progress.advance();
  }
  const ends = place === "weights" ? r1 : undefined;
  if (!work.has("ends.safetensors")) await work.write("ends.safetensors", (path) => foldEnds(run, path, ends));
  progress.advance();
  return await writeDescription(work, { ...decoder, tied: false, norm: r1 ? "rms" : decoder.norm }, dtype);
}

type Shapes = Record<string, readonly number[]>;
type Named = Iterable<[string, NdArray | Tensor]> | AsyncIterable<[string, NdArray | Tensor]>;

/** Weights come from the device in pieces, and are stored in the model's type. */
async function writeBlock(
  { backend, model }: Run,
  path: string,
  layer: number,
  shapes: Shapes,
  tensors: Named,
): Promise<void> {
  const prefix = `blocks.${layer}.`;
  const infoOf = (shape: readonly number[], name: string): TensorInfo => (
    { dtype: STORED[name.endsWith(".weight") ? model.dtype : "f32"], shape }
  );
  await using writer = await SafetensorsWriter.create(path, withPrefix(prefix, mapValues(shapes, infoOf)));
  for await (const [name, tensor] of tensors) await append(backend, writer, prefix + name, tensor);
  await writer.finish();
}

async function append(
  backend: Backend,
  writer: SafetensorsWriter,
  name: string,
  tensor: NdArray | Tensor,
): Promise<void> {
  for await (const piece of isTensor(tensor) ? viewRows(backend, tensor) : [tensor]) {
    checkFolded(name, piece.data);
    await writer.append(name, piece);
  }
}

/** Streams the embeddings and the head, which is untied from them since only it takes the last norm's gain. */
async function foldEnds({ backend, model }: Run, path: string, r1?: Rotation): Promise<void> {
  const norm = await readGroup(model, "norm.");
  const writing = r1 ? streamWriting(model.decoder, r1) : [];
  const tables: Record<string, Folds["inputs"]> = {
    embedding: writing,
    ...(model.shapes.has("positions") && { positions: writing }),
    "head.weight": r1 ? [{ scale: norm.gain, shift: norm.bias }, rotationTransform(r1)] : [],
    ...(model.decoder.layerInputs && { "layerInputs.table": [], "layerInputs.projection.weight": [] }),
  };
  const kept = {
    ...(!r1 && withPrefix("norm.", norm)),
    ...withPrefix("layerInputs.norm.", await readGroup(model, "layerInputs.norm.")),
  };
  const biased = model.shapes.has("head.bias") || (r1 && norm.bias);
  await using writer = await SafetensorsWriter.create(path, {
    ...mapValues(tables, (_, name) => ({ dtype: STORED[model.dtype], shape: model.shapes.get(name)! })),
    ...mapValues(kept, ({ shape }) => ({ dtype: STORED.f32, shape })),
    ...(biased && { "head.bias": { dtype: STORED.f32, shape: [model.decoder.vocabulary] } }),
  });
  for (const [name, array] of Object.entries(kept)) await writer.append(name, array);
  for (const [name, inputs] of Object.entries(tables)) {
    const [height, width] = model.shapes.get(name)!;
    await sideBySide(
      backend,
      spans(height, Math.floor((backend.capabilities.slowReadBacks ? READ_FLOATS : PIECE) / width)),
      PIECE_BYTES,
      async (rows, earlier) => {
        const bias = name === "head.weight" && model.shapes.has("head.bias")
          ? await model.read("head.bias", rows)
          : undefined;
        using weight = await adoptRows(
          backend,
          [rows[1] - rows[0], width],
          ([start, end]) => model.read(name, [rows[0] + start, rows[0] + end]),
        );
        const layer = await foldOnDevice(backend, weight, bias, { inputs });
        using folded = layer.weight;
        await earlier;
        await append(backend, writer, name, folded);
        if (layer.bias) await writer.append("head.bias", layer.bias);
      },
    );
  }
  await writer.finish();
}

function noteInexactWidths({ model: { decoder }, recipe, reporter }: Run, rotated: boolean): void {
  const online = recipe.onlineHadamards;
  const sites = sitesByBlock(decoder).flat();
  const widths = [
    ...(rotated ? [decoder.hidden] : []),
    ...(rotated || online.r3 ? madeBy("attention", sites).map(rangeWidth) : []),
    ...(online.r4 ? r4Sites(sites).map(({ width }) => width) : []),
  ];
  for (const width of new Set(widths.filter((width) => !hadamardCore(width).exact))) {
    reporter.info(
      `No Hadamard matrix of width ${width} is at hand, so a fast transform with a random orthogonal factor mixes it.`,
    );
  }
}
