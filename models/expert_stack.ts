/** Keeps the weights of many experts in the same tensors, so that one product on a GPU serves them all. */
import { mapValues } from "../base/records.ts";
import type { Backend } from "../kernels/backend.ts";
import { bundle, bytesIn, type Tensor, type Tensors } from "../kernels/tensor.ts";

/** No tensor of a stack is larger than this, so that it lies in one buffer on nearly any GPU. */
const MAX_STACK_BYTES = 2 ** 28;

type Weights = Readonly<Record<string, Tensor>>;

/** Has room for `capacity` experts, its _members_, whose tensors have the same names, shapes and types. */
export class ExpertStack implements Disposable {
  /** Each has the rows of one member after those of the one before. The rows of absent members are zeros. */
  readonly tensors: Tensors;
  readonly #backend: Backend;
  readonly #layout: string;
  readonly #memberOf = new Map<number, number>();

  /** The stack is made for experts like the `example`, and starts empty. */
  constructor(backend: Backend, example: Weights, readonly capacity: number) {
    this.#backend = backend;
    this.#layout = layoutOf(example);
    this.tensors = bundle(mapValues(example, (tensor) => backend.emptyStack!(tensor, capacity)));
  }

  /** How many experts with such `weights` one stack can hold. It is 0 if they cannot be stacked on this back end. */
  static maxCapacity(backend: Backend, weights: Weights): number {
    // A static scale belongs to the quantizer of the input, which takes only one for all rows.
    const hasStaticScale = Object.keys(weights).some((name) => name.endsWith(".inputScale"));
    const sizes = Object.values(weights).map((tensor) => bytesIn({ tensor }));
    const hasPartialWords = sizes.some((bytes) => bytes % 4 !== 0);
    if (!backend.emptyStack || hasStaticScale || hasPartialWords) return 0;
    return Math.floor(MAX_STACK_BYTES / Math.max(...sizes));
  }

  /** Whether an expert with these weights can be added. */
  accepts(weights: Weights): boolean {
    return this.#memberOf.size < this.capacity && layoutOf(weights) === this.#layout;
  }

  /** Copies an expert's weights into the stack, and returns views of the copies. */
  async add(expert: number, weights: Weights): Promise<Tensors> {
    const member = this.#memberOf.size;
    this.#memberOf.set(expert, member);
    const views = mapValues(
      weights,
      ({ shape: [height] }, name) => this.#backend.rows(this.tensors[name], member * height, (member + 1) * height),
    );
    for (const [name, view] of Object.entries(views)) await this.#backend.copy(view, weights[name]);
    return bundle(views);
  }

  /** An expert's place in the stack, if it is there. */
  memberOf(expert: number): number | undefined {
    return this.#memberOf.get(expert);
  }

  [Symbol.dispose](): void {
    this.tensors[Symbol.dispose]();
  }
}

function layoutOf(weights: Weights): string {
  return JSON.stringify(mapValues(weights, ({ shape, dtype }) => [dtype, shape]));
}
