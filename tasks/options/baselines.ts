import { count, positive, ratio } from "./fields.ts";

/** The options for training the paper's baselines. */
export const baselineOptions = {
  dartEpochs: count.describe("the number of DartQuant's passes over its sample"),
  dartLearningRate: positive.describe("DartQuant's learning rate"),
  dartBatch: count.describe("the number of windows in a step of DartQuant"),
  dartSample: ratio.describe("the share of the activations that DartQuant stores and learns from"),
  spinSteps: count.describe("the number of SpinQuant's training steps"),
  spinBatch: count.describe("the number of windows in a step of SpinQuant"),
  spinLearningRate: positive.describe("SpinQuant's initial learning rate"),
  omniEpochs: count.describe("the number of OmniQuant's passes over the calibration text, for each block"),
  omniLearningRate: positive.describe("OmniQuant's learning rate for scales and shifts"),
  omniClipLearningRate: positive.describe("OmniQuant's learning rate for clipping"),
};

/** The values that the baselines' authors use. */
export const BASELINE_DEFAULTS = {
  dartEpochs: 10,
  dartLearningRate: 1e-3,
  dartBatch: 64,
  dartSample: 0.1,
  spinSteps: 100,
  spinBatch: 8,
  spinLearningRate: 1.5,
  omniEpochs: 20,
  omniLearningRate: 5e-3,
  omniClipLearningRate: 1e-2,
};
