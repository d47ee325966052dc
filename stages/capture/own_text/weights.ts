import { join } from "node:path";
import { discard, type NdArray, range, sizeOf, sumOf } from "../../../base/array.ts";
import { withPrefix } from "../../../base/records.ts";
import { readSafetensors, writeSafetensors } from "../../../formats/safetensors.ts";
import type { Backend, Int8Weight } from "../../../kernels/backend.ts";
import type { Tensor, Tensors } from "../../../kernels/tensor.ts";
import { adoptAll, downloadCodes } from "../../../kernels/transfer.ts";
import type { DecodingWeights } from "../../../models/batch_decoding.ts";
import { type Model, sitesOf } from "../../../models/decoder.ts";
import { EXPERT_POOL, type ExpertPool } from "../../../models/expert_pool.ts";
import { expertPool, loadTensor, prefetchNextBlock } from "../../../models/load_block.ts";
import { readGroup } from "../../../models/read_tensors.ts";
import { ResidentHead } from "../../../models/resident_head.ts";
import { hadamardCodesOnDevice, hadamardInt8Of, int8Codes } from "../../../models/int8.ts";
import { expertPrefix, expertsIn, linearsOf } from "../../../models/sites.ts";
import { expertWeights } from "../../../models/sizes.ts";
import { blockFile } from "../../arrays.ts";

/** A byte for the code, and a share of the f32 scale of a row that has at least 32 weights. */
const INT8_BYTES_PER_WEIGHT = 1 + 4 / 32;

type BlockArrays = Record<string, NdArray<Float32Array | Int8Array>>;

/**
 * Loads the weights with which the model writes its own text. The blocks' weights are int8 on every back end, because
 * each generated token reads them all, and sampling adds far more noise than int8 does. Blocks that do not fit in
 * `maxBytes` are written to the folder `scratch`, and read again for each token. `bytes` is the memory that is used.
 */
export async function loadGenerationWeights(
  backend: Backend,
  model: Model,
  maxBytes: number,
  scratch: string,
  { int8Experts = false, int8Head = false } = {},
): Promise<DecodingWeights & Disposable & { readonly bytes: number }> {
  const { decoder } = model;
  using loading = new DisposableStack();
  const head = loading.use(new ResidentHead(backend, model, maxBytes, { int8: int8Head }));
  const residentBlocks = new Map<number, Tensors>();
  let bytes = head.bytes;
  for (const layer of range(decoder.layers)) {
    const blockBytes = int8BlockBytes(model, layer);
    const staysOnDevice = bytes + blockBytes <= maxBytes;
    const { arrays, tensors } = await int8Block(backend, model, layer, staysOnDevice);
    if (staysOnDevice) {
      bytes += blockBytes;
      residentBlocks.set(layer, loading.use(Object.assign(adoptAll(backend, arrays), tensors)));
    } else {
      await writeSafetensors(join(scratch, blockFile(layer)), arrays);
      Object.values(arrays).forEach(discard);
    }
  }

  // Each block's pool of experts gets an equal share of the rest.
  const expertLayers = range(decoder.layers).filter((layer) => expertsIn(sitesOf(decoder, layer)));
  const bytesPerWeight = int8Experts ? INT8_BYTES_PER_WEIGHT : 4;
  const poolBytes = Math.min(
    (maxBytes - bytes) / Math.max(1, expertLayers.length),
    bytesPerWeight * expertWeights(decoder),
  );
  const pools = new Map<number, { [EXPERT_POOL]: ExpertPool }>();
  for (const layer of expertLayers) {
    const pool = expertPool(backend, { model, scheme: {} }, layer, poolBytes, { int8: int8Experts });
    pools.set(layer, { [EXPERT_POOL]: loading.use(pool) });
  }

  const resources = loading.move();
  return {
    head,
    bytes: bytes + poolBytes * expertLayers.length,
    async block(layer): ReturnType<DecodingWeights["block"]> {
      const fromDisk = residentBlocks.has(layer)
        ? undefined
        : adoptAll(backend, await readSafetensors(join(scratch, blockFile(layer))) as BlockArrays);
      const weights = { ...residentBlocks.get(layer), ...fromDisk, ...pools.get(layer) };
      return { weights, [Symbol.dispose]: () => fromDisk?.[Symbol.dispose]() };
    },
    [Symbol.dispose]: () => resources.dispose(),
  };
}

/**
 * The bytes of what `int8Block` gives: a byte for each weight of a linear layer, and f32 for its scales and the rest.
 */
function int8BlockBytes(model: Model, layer: number): number {
  const prefix = `blocks.${layer}.`;
  const weightNames = linearsOf(...sitesOf(model.decoder, layer)).map((linear) => `${prefix}${linear}.weight`);
  const shapes = [...model.shapes].filter(([name]) =>
    name.startsWith(prefix) && !name.startsWith(prefix + expertPrefix())
  );
  return sumOf(
    shapes,
    ([name, shape]) => weightNames.includes(name) ? sizeOf(shape) + 4 * shape[0] : 4 * sizeOf(shape),
  );
}

/**
 * Reads a block without its experts, and rounds its linear layers to int8 after a Hadamard transform. If the block
 * `staysOnDevice`, the rounded layers are `tensors`. All else is in `arrays`.
 */
async function int8Block(
  backend: Backend,
  model: Model,
  layer: number,
  staysOnDevice: boolean,
): Promise<{ arrays: BlockArrays; tensors: Record<string, Tensor> }> {
  const prefix = `blocks.${layer}.`;
  const linears = linearsOf(...sitesOf(model.decoder, layer));
  const weightNames = new Set(linears.map((linear) => `${linear}.weight`));
  const staysInF32 = (name: string): boolean => !weightNames.has(name) && !name.startsWith(expertPrefix());
  const arrays: BlockArrays = await readGroup(model, prefix, staysInF32);
  const tensors: Record<string, Tensor> = {};
  for (const linear of linears) {
    const name = `${linear}.int8Hadamard`;
    using weight = await loadTensor(backend, model, `${prefix}${linear}.weight`);
    if (staysOnDevice) {
      Object.assign(tensors, withPrefix(`${name}.`, await hadamardInt8Of(backend, weight)));
    } else {
      const rounded = await codesOnHost(backend, weight);
      using scales = rounded.scales;
      arrays[`${name}.codes`] = rounded.codes;
      arrays[`${name}.scales`] = await backend.download(scales);
    }
  }
  prefetchNextBlock(model, layer);
  return { arrays, tensors };
}

/** Rounds a weight on the back end, so that its codes do not depend on whether the block stays on the device. */
async function codesOnHost(backend: Backend, weight: Tensor): Promise<Int8Weight> {
  if (backend.capabilities.fastInt8) return await int8Codes(backend, weight, { hadamard: true });
  const rounded = await hadamardCodesOnDevice(backend, weight);
  using codes = rounded.codes;
  return { codes: await downloadCodes(backend, codes), scales: rounded.scales };
}
