/** Checks that a job computes on the GPU that Slurm gave it. */
import { RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import type { Processor } from "../../kernels/device.ts";
import type { System } from "../machine.ts";

/** The variables in which Slurm lists a job's GPUs for CUDA, ROCm and oneAPI. Vulkan reads none of them. */
const VISIBLE_DEVICE_VARIABLES = ["CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "ZE_AFFINITY_MASK"];
/** The variables by which Mesa's layer puts another GPU first. */
const MESA_DEVICE_VARIABLES = ["DRI_PRIME", "MESA_VK_DEVICE_SELECT"];

/** Whether a value of `--gpus`, such as 1 or a100:1, asks for any. */
export function asksForGpus(gpus: string | number | undefined): boolean {
  return /(^|:)0*[1-9]\d*(,|$)/.test(`${gpus}`);
}

/**
 * Throws a `RunError` if a job that asked for `gpus` would compute on the CPU or on another job's GPU. It only warns
 * where the user chose so, or did not ask with `--gpus`.
 */
export function checkGpu(
  { name, isGpu, noGpu }: Processor,
  reporter: Reporter,
  variable: System["variable"],
  gpus: string | number | undefined = variable("SLURM_GPUS"),
): void {
  const isRequested = asksForGpus(gpus);
  const isAllocated = isRequested || asksForGpus(variable("SLURM_GPUS_ON_NODE"));
  if (!isGpu) {
    if (isRequested && noGpu) {
      throw new RunError(
        `This job asked for a GPU, but would compute on ${name}: ${noGpu}. ` +
          "The node needs its GPU's Vulkan driver; CUDA alone is not enough. Or leave out --gpus.",
      );
    }
    if (isAllocated) reporter.warn(`Slurm gave this job a GPU, which stays idle: ${noGpu ?? "--device is cpu"}.`);
    return;
  }
  // A job that is confined to its GPUs numbers them from 0, so a list without 0 means that it sees others too.
  const lacksGpuZero = (name: string): boolean => /^[1-9]\d*(,[1-9]\d*)*$/.test(variable(name) ?? "");
  const listName = VISIBLE_DEVICE_VARIABLES.find(lacksGpuZero);
  if (listName === undefined || MESA_DEVICE_VARIABLES.some(variable)) return;
  const fault = `${listName} is ${variable(listName)}, but WebGPU ignores it and takes the first GPU that it finds`;
  if (!isAllocated) return reporter.warn(`${fault}.`);
  throw new RunError(
    `${fault}, which may be another job's. Ask for all the node's GPUs, or for ConstrainDevices=yes in cgroup.conf.`,
  );
}
