import type { Limits } from "./launcher.ts";
import { MAX_PAGE_BYTES } from "./memory.ts";

/** Smaller buffers are not tried. A device that refuses this size is full, and its first allocation will say so. */
const MIN_TRIED_BYTES = 2 ** 15;

/**
 * Lowers `maxBufferSize` to a size that the device really grants. On Vulkan, wgpu refuses a buffer that does not fit
 * into every one of the GPU's heaps (gfx-rs/wgpu#9206). Without Resizable BAR one heap has at most 256 MiB, so an empty
 * card reports "out of memory" for buffers far below its stated limit.
 */
export async function withGrantedBufferSize(device: GPUDevice, limits: Limits): Promise<Limits> {
  const wanted = Math.min(limits.maxBufferSize, MAX_PAGE_BYTES);
  if (await grants(device, wanted)) return limits;
  for (let size = 2 ** (Math.ceil(Math.log2(wanted)) - 1); size >= MIN_TRIED_BYTES; size /= 2) {
    // Uploads and other programs use the small heap too, so half of what it grants now is left to them.
    if (await grants(device, size)) return { ...limits, maxBufferSize: size / 2 };
  }
  return limits;
}

async function grants(device: GPUDevice, size: number): Promise<boolean> {
  device.pushErrorScope("out-of-memory");
  const buffer = device.createBuffer({ size, usage: GPUBufferUsage.STORAGE });
  const error = await device.popErrorScope();
  buffer.destroy();
  return !error;
}
