import { setImmediate } from "node:timers/promises";
import { COUNT_BYTES } from "./submission_count.ts";

/** What a mock device counts beyond the back end's own `Counters`. */
export interface DeviceUsage {
  /** The total size of the buffers that exist, including idle ones in the pool. */
  liveBytes: number;
  peakBytes: number;
  /** The bytes read and written by copies and clears, and by the zeroing that WebGPU does for each new buffer. */
  copiedBytes: number;
  /** The number of calls that upload an array or a part of one. */
  writes: number;
}

/** A device that accepts every command, executes none, and updates `usage`. Its buffers have no memory. */
export function mockDevice(usage: DeviceUsage): GPUDevice {
  const doNothing = (): undefined => undefined;
  const resolved = (): Promise<undefined> => Promise.resolve(undefined);
  const emptyObject = <Type>(): Type => ({} as Type);
  // A queue reads its count of submissions from behind the data of each read-back, and each new queue starts at 0.
  let submissions = 0;
  const pass = mock<GPUComputePassEncoder>({
    setPipeline: doNothing,
    setBindGroup: doNothing,
    dispatchWorkgroups: doNothing,
    end: doNothing,
  });
  const encoder = mock<GPUCommandEncoder>({
    beginComputePass: () => pass,
    copyBufferToBuffer(...args: unknown[]): undefined {
      const size = Number(args.at(-1));
      usage.copiedBytes += 2 * size;
    },
    clearBuffer(buffer, offset = 0, size = buffer.size - offset): undefined {
      usage.copiedBytes += size;
    },
    finish: emptyObject,
  });
  const queue = mock<GPUQueue>({
    writeBuffer(buffer): undefined {
      const holdsUniforms = (buffer.usage & GPUBufferUsage.UNIFORM) !== 0;
      if (!holdsUniforms) usage.writes++;
    },
    submit(): undefined {
      submissions++;
    },
    onSubmittedWorkDone: resolved,
  });
  return mock<GPUDevice>({
    lost: new Promise(doNothing),
    limits: mock<GPUSupportedLimits>({ maxComputeWorkgroupStorageSize: 2 ** 15 }),
    queue,
    createBuffer(descriptor): GPUBuffer {
      const { size } = descriptor;
      const startsQueue = (descriptor.usage & GPUBufferUsage.UNIFORM) !== 0;
      if (startsQueue) submissions = 0;
      usage.copiedBytes += size;
      usage.liveBytes += size;
      usage.peakBytes = Math.max(usage.peakBytes, usage.liveBytes);
      return mock<GPUBuffer>({
        size,
        usage: descriptor.usage,
        // As with a real device, the event loop goes on meanwhile.
        mapAsync: () => setImmediate(undefined),
        getMappedRange: (_offset, size) =>
          size === COUNT_BYTES ? Uint32Array.of(submissions).buffer : new ArrayBuffer(0),
        unmap: doNothing,
        destroy(): undefined {
          usage.liveBytes -= size;
        },
      });
    },
    createCommandEncoder: () => encoder,
    createShaderModule: emptyObject,
    createComputePipeline: () => mock<GPUComputePipeline>({ getBindGroupLayout: emptyObject }),
    createBindGroup: emptyObject,
    pushErrorScope: doNothing,
    popErrorScope: () => Promise.resolve(null),
    destroy: doNothing,
  });
}

/** An object with only those members of its type that the back end uses. */
function mock<Type>(members: Partial<Type>): Type {
  return members as Type;
}
