const PAGE = 65536;
const ALIGNMENT = 64;

/** The most pages that a memory can have. */
export const MAX_PAGES = 65536;

/** Makes a memory for a module that is built to share one among threads. */
export function sharedMemory(): WebAssembly.Memory {
  return new WebAssembly.Memory({ initial: 1, maximum: MAX_PAGES, shared: true });
}

/** An instance of one of our Wasm modules. Its whole memory is scratch space that the caller lays out. */
export class WasmModule<Functions> {
  readonly call: Functions;
  readonly memory: WebAssembly.Memory;

  /** Loads kernels/cpu/wasm/`name`.wasm. A module that shares its memory needs a `sharedMemory`. */
  constructor(name: string, memory?: WebAssembly.Memory) {
    const bytes = Deno.readFileSync(new URL(`./wasm/${name}.wasm`, import.meta.url));
    const { exports } = new WebAssembly.Instance(new WebAssembly.Module(bytes), memory && { env: { memory } });
    this.call = exports as Functions;
    this.memory = exports.memory as WebAssembly.Memory;
  }

  /**
   * Lays out arrays of the given lengths, each aligned to 64 bytes, over whatever the memory held. A kernel takes an
   * array's `byteOffset`. The views are valid until the next call.
   */
  arrays<View>(
    type: { new (buffer: ArrayBuffer, offset: number, length: number): View; BYTES_PER_ELEMENT: number },
    ...lengths: number[]
  ): View[] {
    // The first page is left to the module's own constants.
    let end = PAGE;
    const offsets = lengths.map((length) => {
      const offset = end;
      end += Math.ceil(length * type.BYTES_PER_ELEMENT / ALIGNMENT) * ALIGNMENT;
      return offset;
    });
    const missingBytes = end - this.memory.buffer.byteLength;
    if (missingBytes > 0) this.memory.grow(Math.ceil(missingBytes / PAGE));
    return lengths.map((length, i) => new type(this.memory.buffer as ArrayBuffer, offsets[i], length));
  }
}
