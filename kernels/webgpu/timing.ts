/** What the tuner needs to try a kernel: a launcher of its own, and a way to time it. */
import { RunError } from "../../base/errors.ts";
import { DeviceFull } from "../backend.ts";
import { DEFAULT_TILINGS, type Tilings } from "./candidates.ts";
import { Launcher, type Limits } from "./launcher.ts";
import { type Clock, Pacer } from "./pace.ts";
import { newCounters } from "./queue.ts";

/** The device to time on, with its limits and a clock. */
export interface TunerSetup {
  readonly device: GPUDevice;
  readonly limits: Limits;
  readonly clock: Clock;
  readonly memoryBytes: number;
}

/** Each variant gets one of these, because a launcher is unusable after its first error. */
export class TimedLauncher extends Launcher implements AsyncDisposable {
  readonly #clock: Clock;

  constructor({ device, limits, clock, memoryBytes }: TunerSetup, tilings: Tilings = DEFAULT_TILINGS) {
    const memoryLimits = { hard: memoryBytes, soft: 0 };
    super(device, limits, { pacer: new Pacer(Infinity), counters: newCounters(), memoryLimits, tilings });
    this.#clock = clock;
  }

  /** The milliseconds for the work of `record`. It is the better of two tries, unless the first exceeds `giveUpMs`. */
  async time(record: () => void, giveUpMs = Infinity): Promise<number> {
    await this.queue.drain();
    const timeOnce = async (record?: () => void): Promise<number> => {
      const start = this.#clock();
      record?.();
      await this.queue.drain();
      return this.#clock() - start;
    };
    const overheadMs = Math.min(await timeOnce(), await timeOnce());
    const firstMs = await timeOnce(record);
    const bestMs = firstMs - overheadMs > giveUpMs ? firstMs : Math.min(firstMs, await timeOnce(record));
    // If the empty waits were delayed, subtracting them must not make the work look instantaneous.
    return Math.max(bestMs - overheadMs, bestMs / 8, Number.EPSILON);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.queue.close();
  }
}

/** Says what is wrong with a variant, unless `isRight` runs its shaders and accepts their results. */
export async function faultOf(isRight: () => Promise<boolean>): Promise<string | undefined> {
  try {
    return await isRight() ? undefined : "gives other results than the default";
  } catch (error) {
    if (error instanceof DeviceFull || !(error instanceof RunError)) throw error;
    return "fails to compile or to run";
  }
}
