import { join } from "node:path";
import { discard, type NdArray, range, sumOf } from "../../../base/array.ts";
import { readSafetensors, writeSafetensors } from "../../../formats/safetensors.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Tensors } from "../../../kernels/tensor.ts";
import { adopt, adoptAll } from "../../../kernels/transfer.ts";
import type { DecodingWeights } from "../../../models/batch_decoding.ts";
import { type Model, sitesOf } from "../../../models/decoder.ts";
import { EXPERT_POOL } from "../../../models/expert_pool.ts";
import { expectNextBlock, expertPool, readGroup } from "../../../models/network.ts";
import { ResidentHead } from "../../../models/resident_head.ts";
import { int8Codes } from "../../../models/int8.ts";
import { expertPrefix, expertsIn, linearsOf } from "../../../models/sites.ts";
import { expertWeights } from "../../../models/sizes.ts";
import { blockFile } from "../../arrays.ts";

type BlockArrays = Record<string, NdArray<Float32Array | Int8Array>>;

/**
 * The model with one byte for each weight of its blocks, on any device: every token reads them all, and a draw is far
 * noisier than they are. What does not fit in `room` bytes waits in the folder `scratch`.
 */
export async function writingWeights(
  backend: Backend,
  model: Model,
  room: number,
  scratch: string,
): Promise<DecodingWeights & Disposable & { readonly bytes: number }> {
  using opened = new DisposableStack();
  const head = opened.use(new ResidentHead(backend, model, room));
  const resident = new Map<number, Tensors>();
  let bytes = head.bytes;
  for (const layer of range(model.decoder.layers)) {
    const arrays = await int8Block(backend, model, layer);
    const size = sumOf(Object.values(arrays), ({ data }) => data.byteLength);
    if (bytes + size <= room) {
      bytes += size;
      resident.set(layer, opened.use(adoptAll(backend, arrays)));
    } else {
      await writeSafetensors(join(scratch, blockFile(layer)), arrays);
      Object.values(arrays).forEach(discard);
    }
  }
  // A token meets few experts, so they stay in f32, and share what room is left.
  const routed = range(model.decoder.layers).filter((layer) => expertsIn(sitesOf(model.decoder, layer)));
  const share = Math.min((room - bytes) / Math.max(1, routed.length), 4 * expertWeights(model.decoder));
  const pools = new Map(
    routed.map((
      layer,
    ) => [layer, { [EXPERT_POOL]: opened.use(expertPool(backend, { model, scheme: {} }, layer, share)) }]),
  );
  const held = opened.move();
  return {
    head,
    bytes: bytes + share * routed.length,
    async block(layer): ReturnType<DecodingWeights["block"]> {
      const passing = resident.has(layer)
        ? undefined
        : adoptAll(backend, await readSafetensors(join(scratch, blockFile(layer))) as BlockArrays);
      const weights = { ...resident.get(layer), ...passing, ...pools.get(layer) };
      return { weights, [Symbol.dispose]: () => passing?.[Symbol.dispose]() };
    },
    [Symbol.dispose]: () => held.dispose(),
  };
}

async function int8Block(backend: Backend, model: Model, layer: number): Promise<BlockArrays> {
  const [prefix, linears] = [`blocks.${layer}.`, linearsOf(...sitesOf(model.decoder, layer))];
  const replaced = new Set(linears.map((linear) => `${linear}.weight`));
  const arrays: BlockArrays = await readGroup(
    model,
    prefix,
    (name) => !replaced.has(name) && !name.startsWith(expertPrefix()),
  );
  for (const linear of linears) {
    using weight = adopt(backend, await model.read(`${prefix}${linear}.weight`));
    const int8 = await int8Codes(backend, weight, { hadamard: true });
    using scales = int8.scales;
    arrays[`${linear}.int8Hadamard.codes`] = int8.codes;
    arrays[`${linear}.int8Hadamard.scales`] = await backend.download(scales);
  }
  expectNextBlock(model, layer);
  return arrays;
}
