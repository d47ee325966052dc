const INCREMENT = `
  @group(0) @binding(0) var<storage, read_write> count: u32;
  @compute @workgroup_size(1)
  fn main() { count += 1u; }`;

/** The size of the count, which is a u32. */
export const COUNT_BYTES = 4;

/**
 * Counts the submissions that a device has really finished. On Metal, wgpu can report a failed submission as a success
 * (gfx-rs/wgpu#9545), and the buffers that it should have written then hold stale numbers. So each submission ends by
 * raising a count on the device, and each read-back brings that count along.
 */
export class SubmissionCount {
  readonly #buffer: GPUBuffer;
  readonly #pipeline: GPUComputePipeline;
  readonly #bindGroup: GPUBindGroup;
  #expected = 0;

  /** `buffer` must be a new storage buffer of `COUNT_BYTES`, from which the device can copy. */
  constructor(device: GPUDevice, buffer: GPUBuffer) {
    const module = device.createShaderModule({ code: INCREMENT });
    this.#buffer = buffer;
    this.#pipeline = device.createComputePipeline({ layout: "auto", compute: { module, entryPoint: "main" } });
    this.#bindGroup = device.createBindGroup({
      layout: this.#pipeline.getBindGroupLayout(0),
      entries: [{ binding: 0, resource: { buffer } }],
    });
  }

  /** What the count is after the submissions so far, if each of them runs to its end. */
  get expected(): number {
    return this.#expected;
  }

  /** Records the increment. It must be a submission's last dispatch. */
  raise(pass: GPUComputePassEncoder): void {
    pass.setPipeline(this.#pipeline);
    pass.setBindGroup(0, this.#bindGroup);
    pass.dispatchWorkgroups(1);
    this.#expected = (this.#expected + 1) >>> 0;
  }

  /** Records a copy of the count to `offset` in a buffer. */
  copyTo(encoder: GPUCommandEncoder, target: GPUBuffer, offset: number): void {
    encoder.copyBufferToBuffer(this.#buffer, 0, target, offset, COUNT_BYTES);
  }
}
