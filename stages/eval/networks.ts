/** The two models that the eval stage scores. */
import type { Network } from "../../models/network.ts";
import type { Inputs, Step } from "../../workflow/graph.ts";
import { openNetwork } from "../gptq/artifact.ts";
import type { Run } from "../run.ts";

/** The steps that make the quantized model. */
export interface QuantizationSteps {
  /** It is absent if the run folds no transform into the weights. */
  readonly fold?: Step;
  /** It is absent if the run does not quantize the weights. */
  readonly gptq?: Step;
}

/** Returns the user's model as it is, without any quantizer. */
export function denseNetwork(run: Run): Network {
  return { model: run.model, scheme: {} };
}

/** Opens the model that the steps wrote, with the run's quantizers for the activations and the KV cache. */
export function openQuantizedNetwork(
  run: Run,
  { fold, gptq }: QuantizationSteps,
  input: Inputs,
): Promise<Network & Disposable> {
  return openNetwork(run, fold ? input(fold) : undefined, gptq ? input(gptq) : undefined);
}
