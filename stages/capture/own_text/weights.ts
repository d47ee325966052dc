import { join } from "node:path";
import { discard, type NdArray, range, sumOf } from "../../../base/array.ts";
import { readSafetensors, writeSafetensors } from "../../../formats/safetensors.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import type { Tensors } from "../../../kernels/tensor.ts";
import { adopt, adoptAll } from "../../../kernels/transfer.ts";
import type { DecodingWeights } from "../../../models/batch_decoding.ts";
import { type Model, sitesOf } from "../../../models/decoder.ts";
import { EXPERT_POOL, type ExpertPool } from "../../../models/expert_pool.ts";
import { expertPool, prefetchNextBlock } from "../../../models/load_block.ts";
import { readGroup } from "../../../models/read_tensors.ts";
import { ResidentHead } from "../../../models/resident_head.ts";
import { int8Codes } from "../../../models/int8.ts";
import { expertPrefix, expertsIn, linearsOf } from "../../../models/sites.ts";
import { expertWeights } from "../../../models/sizes.ts";
import { blockFile } from "../../arrays.ts";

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
): Promise<DecodingWeights & Disposable & { readonly bytes: number }> {
  const { decoder } = model;
  using loading = new DisposableStack();
  const head = loading.use(new ResidentHead(backend, model, maxBytes));
  // The codes must pass through the host anyway. Rounding them on a GPU would move each weight there and back in f32.
  await using ownCpu = backend.capabilities.fastInt8 ? undefined : createCpuBackend();
  const residentBlocks = new Map<number, Tensors>();
  let bytes = head.bytes;
  for (const layer of range(decoder.layers)) {
    const arrays = await int8Block(ownCpu ?? backend, model, layer);
    const blockBytes = sumOf(Object.values(arrays), ({ data }) => data.byteLength);
    if (bytes + blockBytes <= maxBytes) {
      bytes += blockBytes;
      residentBlocks.set(layer, loading.use(adoptAll(backend, arrays)));
    } else {
      await writeSafetensors(join(scratch, blockFile(layer)), arrays);
      Object.values(arrays).forEach(discard);
    }
  }

  // A token uses only a few experts, so they stay in f32. Each block's pool of them gets an equal share of the rest.
  const expertLayers = range(decoder.layers).filter((layer) => expertsIn(sitesOf(decoder, layer)));
  const poolBytes = Math.min((maxBytes - bytes) / Math.max(1, expertLayers.length), 4 * expertWeights(decoder));
  const pools = new Map<number, { [EXPERT_POOL]: ExpertPool }>();
  for (const layer of expertLayers) {
    pools.set(layer, { [EXPERT_POOL]: loading.use(expertPool(backend, { model, scheme: {} }, layer, poolBytes)) });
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

/** Reads a block without its experts, and rounds its linear layers to int8 after a Hadamard transform. */
async function int8Block(backend: Backend, model: Model, layer: number): Promise<BlockArrays> {
  const prefix = `blocks.${layer}.`;
  const linears = linearsOf(...sitesOf(model.decoder, layer));
  const weightNames = new Set(linears.map((linear) => `${linear}.weight`));
  const staysInF32 = (name: string): boolean => !weightNames.has(name) && !name.startsWith(expertPrefix());
  const arrays: BlockArrays = await readGroup(model, prefix, staysInF32);
  for (const linear of linears) {
    using weight = adopt(backend, await model.read(`${prefix}${linear}.weight`));
    const int8 = await int8Codes(backend, weight, { hadamard: true });
    using scales = int8.scales;
    arrays[`${linear}.int8Hadamard.codes`] = int8.codes;
    arrays[`${linear}.int8Hadamard.scales`] = await backend.download(scales);
  }
  prefetchNextBlock(model, layer);
  return arrays;
}
