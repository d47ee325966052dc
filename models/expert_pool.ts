/** Holds the weights of a block's experts, as many of them as fit on the device. */
import type { Backend } from "../kernels/backend.ts";
import { bytesIn, type Tensor, type Tensors } from "../kernels/tensor.ts";
import { ExpertStack } from "./expert_stack.ts";
import { type Site, weightsIn } from "./sites.ts";

/** The name of a block's `ExpertPool` among its weights. */
export const EXPERT_POOL = "expertPool";

/** Several experts are computed in one graph, to save calls. These limits bound the memory that such a batch needs. */
const MAX_BATCH_EXPERTS = 8;
const MAX_BATCH_WEIGHTS = 2 ** 24;

/** How many of the experts that a site feeds are computed in one graph. It is a power of two. */
export function expertBatch(site: Site): number {
  const fitting = Math.max(1, MAX_BATCH_WEIGHTS / weightsIn([site], 1));
  const limit = Math.min(MAX_BATCH_EXPERTS, site.experts!.count, fitting);
  return 2 ** Math.floor(Math.log2(limit));
}

/**
 * Loads each expert of a block when a token first asks for it. Experts stay on the device until they fill `room` bytes,
 * and the others are loaded again each time. On a GPU, those that stay are kept in stacks. The pool poses as an empty
 * tensor, so that it can stand among the block's weights and be disposed with them.
 */
export class ExpertPool implements Tensor {
  readonly shape = [0];
  readonly dtype = "f32";
  readonly #load: (expert: number) => Promise<Tensors>;
  readonly #resident = new Map<number, Tensors>();
  readonly #stacks: ExpertStack[] = [];
  #freeBytes: number;
  #hasRefusedAnExpert = false;

  constructor(
    readonly backend: Backend,
    readonly site: Site,
    load: (expert: number) => Promise<Tensors>,
    room: number,
  ) {
    this.#load = load;
    this.#freeBytes = room;
  }

  /** One expert's weights. If the pool has no room to keep them, they are disposed with `temporaries`. */
  async weightsOf(expert: number, temporaries: DisposableStack): Promise<Tensors> {
    const resident = this.#resident.get(expert);
    if (resident) return resident;
    const weights = await this.#load(expert);
    // A window that runs in parallel may have loaded the same expert meanwhile.
    if (this.#resident.has(expert)) return temporaries.use(weights);
    const stack = this.#stacks.find((stack) => stack.accepts(weights)) ?? this.#newStack(weights);
    if (stack) {
      using original = weights;
      this.#resident.set(expert, await stack.add(expert, original));
    } else if (bytesIn(weights) <= this.#freeBytes) {
      this.#freeBytes -= bytesIn(weights);
      this.#resident.set(expert, weights);
    } else {
      this.#hasRefusedAnExpert = true;
      return temporaries.use(weights);
    }
    return this.#resident.get(expert)!;
  }

  /** Brings as many of these experts into stacks as there is room for, and returns all stacks. */
  async stacksWith(experts: readonly number[]): Promise<readonly ExpertStack[]> {
    for (const expert of this.backend.emptyStack ? experts : []) {
      if (this.#hasRefusedAnExpert) break;
      using temporaries = new DisposableStack();
      await this.weightsOf(expert, temporaries);
    }
    return this.#stacks;
  }

  [Symbol.dispose](): void {
    for (const weights of this.#resident.values()) weights[Symbol.dispose]();
    this.#resident.clear();
    for (const stack of this.#stacks.splice(0)) stack[Symbol.dispose]();
  }

  /** Starts a stack for experts like the `example`, unless it could hold fewer than two. */
  #newStack(example: Tensors): ExpertStack | undefined {
    const capacity = Math.min(
      ExpertStack.maxCapacity(this.backend, example),
      this.site.experts!.count - this.#resident.size,
      Math.floor(this.#freeBytes / bytesIn(example)),
    );
    if (capacity < 2) return undefined;
    const stack = new ExpertStack(this.backend, example, capacity);
    this.#freeBytes -= bytesIn(stack.tensors);
    this.#stacks.push(stack);
    return stack;
  }
}
