/** Takes a folder of safetensors weights as a version of the source, with the quantizer and the transforms that it asks for. */
import { join } from "node:path";
import { z } from "zod";
import { type NdArray, rowsOf, sumOf } from "../../base/array.ts";
import { readJson } from "../../formats/json.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import { type Checkpoint, describeCheckpoint, openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import type { ModelFiles } from "../../models/checkpoint/model_files.ts";
import type { Decoder, Model } from "../../models/decoder.ts";
import { tensorSources, withUnstackedExperts } from "../../models/families/layout.ts";
import { SERVED_FORMATS } from "../../models/grids/served.ts";
import type { CompressedTensorsSettings } from "../../models/grids/served/compressed_tensors.ts";
import { writerSettings } from "../../models/grids/served/format.ts";
import type { Network } from "../../models/network.ts";
import { needsInputBounds, type Scheme } from "../../models/scheme.ts";
import type { Candidate, Source } from "./candidate.ts";
import { openCheckedFolder } from "./folder_checks.ts";
import { type PlacedTransforms, placeTransforms, readTransforms } from "./transforms.ts";

/** compressed-tensors' `QuantizationArgs`. */
const ARGUMENTS = z.record(z.string(), z.unknown());
type Arguments = z.infer<typeof ARGUMENTS>;

const GROUP = z.object({ targets: z.array(z.string()).default([]), input_activations: ARGUMENTS.nullish() });

/** The part of a config.json that says how compressed-tensors quantizes activations. */
const ACTIVATION_CONFIG = z.object({
  quantization_config: z.object({
    config_groups: z.record(z.string(), GROUP),
    kv_cache_scheme: z.null().optional(),
  }),
});

/** Throws an `InputError` that names the cause if the folder holds another model, or one that cannot be run. */
export async function checkpointCandidate(folder: string, source: Source): Promise<Candidate> {
  const files = await openCheckedFolder(folder, source);
  using checkpoint = await openCheckpoint(files);
  const configPath = join(folder, "config.json");
  const scheme = schemeOf(await readJson(configPath), checkpoint.decoder);
  const { quantizationConfig } = await describeCheckpoint(files);
  const transforms = await placeTransforms(folder, checkpoint, quantizationConfig?.onlineTransforms ?? []);
  const notes: string[] = [];
  if (transforms.size > 0) notes.push("Its Hadamard transforms are applied at inference.");
  if (scheme.activations) {
    const format = scheme.floats?.toUpperCase() ?? `${scheme.activations.bits}-bit integers`;
    notes.push(`Its scores include the rounding of activations to ${format}.`);
  } else if (checkpoint.sourceQuantization?.quantizesActivations) {
    notes.push("Only its weights are scored. The rounding of activations or of the KV cache that it asks for is not.");
  }
  return {
    path: folder,
    format: "safetensors",
    bytes: sumOf(checkpoint.files, (path) => Deno.statSync(path).size),
    files: [...checkpoint.files, configPath],
    vocabulary: checkpoint.decoder.vocabulary,
    notes,
    symmetricActivations: scheme.activations?.symmetric,
    open: () => openCheckpointNetwork(files, scheme, transforms),
  };
}

/** The activation quantizer that a config gives to all its layers, if it is one that `export` writes. */
function schemeOf(config: unknown, decoder: Decoder): Scheme {
  const groups = Object.values(ACTIVATION_CONFIG.safeParse(config).data?.quantization_config.config_groups ?? {});
  // Only the inputs of routed experts may be left out.
  const quantizedGroups = groups.filter(({ input_activations: given, targets }) => given || !areRoutedExperts(targets));
  const quantizers = quantizedGroups.map(({ input_activations: given }) => given ?? {});
  if (quantizers.length === 0) return {};
  const skipsRoutedExperts = quantizedGroups.length < groups.length || undefined;
  const activations = { bits: Number(quantizers[0].num_bits), clip: 1 };
  for (const format of SERVED_FORMATS) {
    const expected = writerSettings<CompressedTensorsSettings>(format, "compressed-tensors")?.floats
      ?.activationArguments;
    const isExpected = expected && !skipsRoutedExperts && quantizers.every((given) => includes(given, expected));
    if (isExpected) return { activations, floats: format.name };
  }
  const groupSize = quantizers[0].strategy === "group" ? Number(quantizers[0].group_size) : undefined;
  const ranges = groupSize ? { strategy: "group", group_size: groupSize } : { strategy: "token" };
  const symmetric = { num_bits: activations.bits, type: "int", symmetric: true, dynamic: true, ...ranges };
  if (quantizers.every((given) => includes(given, symmetric))) {
    return { activations: { ...activations, symmetric: true }, groupSize, skipsRoutedExperts };
  }
  // Our asymmetric integers have a range for each token, and after attention one for each head.
  const integers = { num_bits: activations.bits, type: "int", symmetric: false, dynamic: true };
  const isByToken = (given: Arguments): boolean => includes(given, { ...integers, strategy: "token" });
  const isByHead = (given: Arguments): boolean =>
    includes(given, { ...integers, strategy: "group", group_size: decoder.headSize });
  const isOurs = quantizers.some(isByHead) && quantizers.every((given) => isByToken(given) || isByHead(given));
  return isOurs && !skipsRoutedExperts ? { activations } : {};
}

/** Whether the patterns of a config's group all name the layers of numbered experts. */
function areRoutedExperts(targets: readonly string[]): boolean {
  return targets.length > 0 && targets.every((target) => target.includes("experts\\.\\d+"));
}

function includes(given: Arguments, expected: object): boolean {
  return Object.entries(expected).every(([key, value]) => given[key] === value);
}

async function openCheckpointNetwork(
  files: ModelFiles,
  scheme: Scheme,
  transforms: PlacedTransforms,
): Promise<Network & Disposable> {
  using opened = new DisposableStack();
  const checkpoint = opened.use(await openCheckpoint(files));
  const inputScales = needsInputBounds(scheme) ? await readInputScales(checkpoint) : [];
  const model = withTensors(checkpoint, new Map([...inputScales, ...await readTransforms(transforms)]));
  const resources = opened.move();
  return { model, scheme, [Symbol.dispose]: () => resources.dispose() };
}

/** Reads the global scale of each layer's input, under the name by which the forward pass takes it. */
async function readInputScales({ files, decoder, layout }: Checkpoint): Promise<Map<string, NdArray>> {
  const weights = [...tensorSources(decoder, withUnstackedExperts(layout))].filter(([name]) =>
    name.endsWith(".weight")
  );
  const scales = new Map<string, NdArray>();
  for (const path of files) {
    using file = await SafetensorsFile.open(path);
    for (const [name, source] of weights) {
      const storedName = source.name.replace(/weight$/, "input_global_scale");
      if (file.tensors.has(storedName)) {
        scales.set(name.replace(/weight$/, "inputScale"), { ...await file.readF32(storedName), shape: [1] });
      }
    }
  }
  return scales;
}

/** Gives a model that has some further tensors. */
function withTensors(model: Model, tensors: ReadonlyMap<string, NdArray>): Model {
  const addedShapes = Array.from(tensors, ([name, { shape }]) => [name, shape] as const);
  return {
    ...model,
    shapes: new Map([...model.shapes, ...addedShapes]),
    async read(name, rows): Promise<NdArray> {
      const added = tensors.get(name);
      if (!added) return await model.read(name, rows);
      const { data, shape } = rows ? rowsOf(added, ...rows) : added;
      return { data: data.slice(), shape };
    },
  };
}
