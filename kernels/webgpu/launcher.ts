import { sizeOf } from "../../base/array.ts";
import type { Tilings } from "./candidates.ts";
import type { Kernel, View } from "./kernel.ts";
import { Memory, type MemoryLimits, type Storage } from "./memory.ts";
import type { Pacer } from "./pace.ts";
import { ALIGNMENT, type Counters, Queue } from "./queue.ts";
import { type Budget, extentOf, type Tile, tilesOf } from "./tiling.ts";
import { declare } from "./wgsl.ts";

/** The limits of a device that decide how a kernel is cut into dispatches. */
export type Limits = Record<
  "maxStorageBufferBindingSize" | "maxBufferSize" | "maxComputeWorkgroupsPerDimension",
  number
>;

/** A binding's size is a multiple of this, so that shaders can read it as `vec4f`s. */
const VEC4_BYTES = 16;

/** No binding is larger than this, which is half of the largest buffer that `Memory` makes. */
const MAX_BINDING_BYTES = 2 ** 29;

/** With at most this many workgroups in a dispatch, a shader can number all of their elements in an i32. */
const MAX_WORKGROUPS = 2 ** 20;

/** The state that a back end keeps when it replaces its device and launcher. */
export interface LauncherSetup {
  readonly pacer: Pacer;
  readonly counters: Counters;
  readonly memoryLimits: MemoryLimits;
  readonly tilings: Tilings;
}

/** The binding of the part of an array that one tile touches. */
interface BoundView {
  readonly binding: GPUBufferBinding;
  /** The position of the tile's first element in the binding, which starts earlier because it must be aligned. */
  readonly offset: number;
}

/** Runs kernels on a device, cut into tiles that fit its limits. */
export class Launcher {
  readonly queue: Queue;
  readonly memory: Memory;
  readonly budget: Budget;
  readonly tilings: Tilings;
  /** A dispatch's workgroups form a grid with at most this many rows and columns. */
  readonly #gridSide: number;
  /** Caches complete shaders, by the kernel's code and then by the names that it declares. */
  readonly #sources = new Map<string, Map<string, string>>();

  constructor(device: GPUDevice, limits: Limits, { pacer, counters, memoryLimits, tilings }: LauncherSetup) {
    this.tilings = tilings;
    this.#gridSide = limits.maxComputeWorkgroupsPerDimension;
    this.queue = new Queue(device, pacer, counters);
    this.memory = new Memory(this.queue, limits.maxBufferSize, memoryLimits);
    // A binding is at most half a buffer, so that most tiles lie within one buffer.
    const bindingBytes = Math.min(limits.maxStorageBufferBindingSize, limits.maxBufferSize / 2, MAX_BINDING_BYTES);
    this.budget = {
      // Aligning a binding's start and end adds to its size.
      elements: Math.floor((bindingBytes - ALIGNMENT - VEC4_BYTES) / 4),
      workgroups: Math.min(MAX_WORKGROUPS, this.#gridSide ** 2),
      get work(): number {
        return pacer.maxWork;
      },
    };
  }

  /** Allocates uninitialized storage for `count` f32 numbers. */
  floats(count: number): Storage {
    return this.memory.allocate(4 * count);
  }

  /** Records one dispatch for each tile of the kernel. */
  launch(kernel: Kernel): void {
    if (kernel.axes.some(({ length }) => length === 0)) throw new RangeError("Cannot compute with an empty tensor");
    const source = this.#sourceOf(kernel);
    const reads = Object.values(kernel.reads);
    const views = [...reads, ...Object.values(kernel.writes)];
    for (const tile of tilesOf(kernel, views, this.budget)) {
      using afterDispatch = new DisposableStack();
      const boundViews = views.map((view, i) => {
        const isWritten = i >= reads.length;
        return this.#bind(view, tile, isWritten, afterDispatch);
      });
      const workgroups = kernel.workgroups(tile.size);
      const gridRows = Math.ceil(workgroups / this.#gridSide);
      this.queue.dispatch({
        source,
        uniforms: uniformsOf(kernel, views, tile, boundViews, workgroups),
        buffers: boundViews.map(({ binding }) => binding),
        grid: [Math.ceil(workgroups / gridRows), gridRows],
        work: sizeOf(tile.size) * kernel.cost,
        workIsExact: kernel.costIsExact ?? false,
      });
    }
  }

  /** Returns the complete shader. It is the same string object each time, so the queue need not hash it again. */
  #sourceOf(kernel: Kernel): string {
    const { code, reads, writes, integers = {}, floats = {} } = kernel;
    const describe = (views: Kernel["reads"]): string[] =>
      Object.entries(views).map(([name, { layout }]) => `${name} ${layout}`);
    const key = `${describe(reads)};${describe(writes)};${Object.keys(integers)};${Object.keys(floats)}`;
    if (!this.#sources.has(code)) this.#sources.set(code, new Map());
    const variants = this.#sources.get(code)!;
    if (!variants.has(key)) variants.set(key, (kernel.directives ?? "") + declare(kernel) + code);
    return variants.get(key)!;
  }

  /**
   * Binds the part of a view that a tile touches. A part that straddles two buffers is first copied to a temporary one.
   * If the kernel writes it, disposing `afterDispatch` copies it back.
   */
  #bind(view: View, tile: Tile, isWritten: boolean, afterDispatch: DisposableStack): BoundView {
    const { storage } = view;
    const elementBytes = view.layout === "i8 blocks" ? 1 : 4;
    const { first, count } = extentOf(view, tile);
    const firstByte = storage.start + first * elementBytes;
    const endByte = Math.min(storage.start + storage.bytes, firstByte + count * elementBytes);
    const alignedStart = firstByte - firstByte % ALIGNMENT;
    const alignedEnd = Math.ceil(endByte / VEC4_BYTES) * VEC4_BYTES;
    const offset = (firstByte - alignedStart) / elementBytes;
    const parts = this.memory.locate(storage, alignedStart, alignedEnd);
    if (parts.length === 1) return { binding: parts[0], offset };

    const size = alignedEnd - alignedStart;
    const temporary = afterDispatch.use(this.memory.allocate(size));
    const [buffer] = temporary.buffers;
    this.memory.gather(parts, buffer);
    if (isWritten) afterDispatch.defer(() => this.memory.scatter(buffer, parts));
    return { binding: { buffer, size }, offset };
  }
}

/** Every dispatch's uniforms are assembled in this one array, which is safe because the queue copies them at once. */
const UNIFORMS = new Uint8Array(ALIGNMENT);
const UNIFORM_INTEGERS = new Int32Array(UNIFORMS.buffer);
const UNIFORM_FLOATS = new Float32Array(UNIFORMS.buffer);

/** Encodes the struct `Parameters` that `declare` writes. The result is valid until the next call. */
function uniformsOf(
  kernel: Kernel,
  views: readonly View[],
  tile: Tile,
  boundViews: readonly BoundView[],
  workgroups: number,
): Uint8Array {
  let words = 0;
  const append = (array: Int32Array | Float32Array, value: number): void => {
    array[words] = value;
    words++;
  };
  const firstAxis = Math.max(0, kernel.axes.length - 4);
  const appendLastFourAxes = (values: readonly number[], padding: number): void => {
    for (let axis = firstAxis; axis < firstAxis + 4; axis++) append(UNIFORM_INTEGERS, values[axis] ?? padding);
  };
  appendLastFourAxes(tile.size, 1);
  appendLastFourAxes(tile.start, 0);
  for (const { strides } of views) appendLastFourAxes(strides, 0);
  for (const { offset } of boundViews) append(UNIFORM_INTEGERS, offset);
  append(UNIFORM_INTEGERS, workgroups);
  for (const name in kernel.integers) append(UNIFORM_INTEGERS, kernel.integers[name]);
  for (const name in kernel.floats) append(UNIFORM_FLOATS, kernel.floats[name]);
  if (words > UNIFORM_INTEGERS.length) throw new RangeError(`A kernel's ${words} parameters do not fit its uniforms`);
  return UNIFORMS;
}
