import { count, positive, ratio } from "./fields.ts";

/** The training budgets of the paper's baselines. */
export const baselineOptions = {
  dartEpochs: count.describe("DartQuant's passes over its sample"),
  dartLearningRate: positive.describe("DartQuant's learning rate"),
  dartBatch: count.describe("windows in a step of DartQuant"),
  dartSample: ratio.describe("the share of the activations that DartQuant stores and learns from"),
  spinSteps: count.describe("SpinQuant's steps"),
  spinBatch: count.describe("windows in a step of SpinQuant"),
  spinLearningRate: positive.describe("SpinQuant's first learning rate"),
  omniEpochs: count.describe("OmniQuant's passes over the calibration windows, for each block"),
  omniLearningRate: positive.describe("OmniQuant's learning rate for scales and shifts"),
  omniClipLearningRate: positive.describe("OmniQuant's learning rate for clipping"),
};

/** Their authors' values. */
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
