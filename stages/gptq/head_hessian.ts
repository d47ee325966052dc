import { nonFiniteError } from "../../base/errors.ts";
import type { Backend } from "../../kernels/backend.ts";
import { GramSum } from "../../kernels/gram.ts";
import { isFiniteOn } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import type { Model } from "../../models/decoder.ts";
import { finalNorm } from "../../models/head.ts";
import { QUANTIZED, type Streams } from "../streams.ts";

/** Sums the Hessian of the head's input, from the hidden states after the last block. */
export async function headHessian(backend: Backend, model: Model, streams: Streams): Promise<Tensor> {
  using gram = new GramSum(backend, model.decoder.hidden);
  for (const window of streams.windows) {
    using stream = await streams.get(QUANTIZED, window);
    using hidden = await finalNorm(backend, model, stream.tensor);
    await gram.add(hidden);
  }
  const hessian = await gram.take();
  if (await isFiniteOn(backend, hessian)) return hessian;
  hessian[Symbol.dispose]();
  throw nonFiniteError("the head's input");
}
