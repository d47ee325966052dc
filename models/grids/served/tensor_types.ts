/** Chooses the type of each tensor of a file: the standard one, one that the user pins, or the best for the bytes. */
import { sumOf } from "../../../base/array.ts";
import { allocateTypes, type Losses, lossOf, type TypeChoice, type TypesByTensor } from "../allocation.ts";
import type { BlockType } from "../block_type.ts";
import type { FileTensor, ModelInFile, TensorTypes } from "./format.ts";

/** Gives a type to the tensors in whose names the regular expression `pattern` finds a match. */
export interface Pin {
  readonly pattern: string;
  readonly type: string;
}

/** What a run asks of its file's types. */
export interface TypeRequest {
  /** The first pin that matches a tensor gives it its type. */
  readonly pins: readonly Pin[];
  /** If this is not null, no other types are tried. */
  readonly onlyTypes: readonly string[] | null;
  /** Whether measured types may be any of the 4-bit types, and not only the one that the format's name implies. */
  readonly mixesFourBitTypes: boolean;
}

/**
 * A file should have the size that its name promises. If the allocation leaves more than this share of the standard size
 * unused, which happens when a model has few and large tensors, the file keeps the standard types.
 */
const MAX_UNUSED_SHARE = 0.015;

/** The types that the format's own tool would choose. */
export function standardTypes(tensorTypes: TensorTypes, decoder: ModelInFile["decoder"]): TypesByTensor {
  return byTensor(tensorTypes.tensors(decoder).map(({ names, type }) => ({ tensors: names, type: type.name })));
}

/** The types whose losses are measured on rows of this width, by rising size. */
export function triedTypes(
  tensorTypes: TensorTypes,
  { onlyTypes }: Pick<TypeRequest, "onlyTypes">,
  width: number,
): BlockType[] {
  return tensorTypes.tried(width).filter(({ name }) => onlyTypes?.includes(name) ?? true);
}

/** The first of the `pins` that matches one of a tensor's names. */
export function pinOf(pins: readonly Pin[], { labels }: FileTensor): Pin | undefined {
  return pins.find(({ pattern }) => labels.some((label) => new RegExp(pattern).test(label)));
}

/** The choice of types for the file of one model. All sizes are those of its quantized tensors alone. */
export class TypeChooser {
  /** The tensors that have a pinned or a fixed type. */
  readonly #settled: TypeChoice[] = [];
  /** The tensors whose types may be chosen. */
  readonly #open: FileTensor[] = [];
  /** What the pins add to the size of the standard types. */
  readonly #addedByPins: number = 0;

  constructor(
    private readonly tensorTypes: TensorTypes,
    private readonly model: ModelInFile,
    private readonly request: TypeRequest,
  ) {
    for (const tensor of tensorTypes.tensors(model.decoder)) {
      const pin = pinOf(request.pins, tensor);
      if (!pin && !tensor.isFixed) {
        this.#open.push(tensor);
        continue;
      }
      const choice = this.#choice(tensor, pin ? tensorTypes.named(pin.type) : tensor.type);
      this.#settled.push(choice);
      this.#addedByPins += choice.bytes - this.#choice(tensor, tensor.type).bytes;
    }
  }

  /** The size that the format's name promises, with what the pins add to it. */
  get standardBytes(): number {
    const { tensorTypes, model } = this;
    if (!tensorTypes.standardSize) return totalBytes([...this.#settled, ...this.#standardChoices()]);
    return tensorTypes.standardSize(model) - tensorTypes.otherBytes(model, 0) + this.#addedByPins;
  }

  /** The size at which every tensor that is not pinned has its smallest type. */
  get leastBytes(): number {
    return totalBytes(this.#settled) + smallestBytes(this.#candidates());
  }

  /** The size at which every tensor that is not pinned has its largest type. */
  get mostBytes(): number {
    return totalBytes([...this.#settled, ...this.#candidates().map((choices) => choices.at(-1)!)]);
  }

  /** The size at which the tensors have these `types`. */
  bytesOf(types: TypesByTensor): number {
    const { tensorTypes, model } = this;
    const tensors = tensorTypes.tensors(model.decoder);
    return totalBytes(tensors.map((tensor) => this.#choice(tensor, tensorTypes.named(types[tensor.names[0]]))));
  }

  /** The standard types, apart from the pins. */
  standard(): TypesByTensor {
    return this.#withSettled(this.#standardChoices());
  }

  /** The types with the least loss within a `budget` of bytes. */
  within(budget: number, losses: Losses): TypesByTensor {
    const candidates = this.#candidates();
    const openBudget = budget - totalBytes(this.#settled);
    const greedy = allocateTypes(candidates, losses, openBudget);
    if (greedy.length === 0) return this.#withSettled(greedy);
    // A table may be so large that its next type did not fit any more, although that is worth some of the others' bytes.
    const largest = greedy.reduce((best, { bytes }, i) => bytes > greedy[best].bytes ? i : best, 0);
    const forced = candidates.with(largest, candidates[largest].filter(({ bytes }) => bytes > greedy[largest].bytes));
    const isPossible = forced[largest].length > 0 && smallestBytes(forced) <= openBudget;
    const other = isPossible ? allocateTypes(forced, losses, openBudget) : greedy;
    return this.#withSettled(totalLoss(other, losses) < totalLoss(greedy, losses) ? other : greedy);
  }

  /** Spends the standard size anew. The standard types are kept if that does not lower the loss or fill the size. */
  atStandardSize(losses: Losses): TypesByTensor {
    const { tensorTypes, request } = this;
    const budget = this.standardBytes - totalBytes(this.#settled);
    const candidates = this.#candidates((type, width) => tensorTypes.allows!(type, width, request.mixesFourBitTypes));
    const standard = this.#standardChoices();
    if (smallestBytes(candidates) > budget) return this.#withSettled(standard);

    const allocated = allocateTypes(candidates, losses, budget);
    const lowersLoss = totalLoss(allocated, losses) < totalLoss(standard, losses);
    const fillsSize = budget - totalBytes(allocated) <= MAX_UNUSED_SHARE * budget;
    const standardFits = totalBytes(standard) <= budget;
    return this.#withSettled((lowersLoss && fillsSize) || !standardFits ? allocated : standard);
  }

  /** For each open tensor, its tried types that are allowed, by rising size. */
  #candidates(isAllowed: (type: BlockType, width: number) => boolean = () => true): TypeChoice[][] {
    return this.#open.map((tensor) =>
      triedTypes(this.tensorTypes, this.request, tensor.width)
        .filter((type) => isAllowed(type, tensor.width))
        .map((type) => this.#choice(tensor, type))
    );
  }

  #standardChoices(): TypeChoice[] {
    return this.#open.map((tensor) => this.#choice(tensor, tensor.type));
  }

  #choice({ names, rows, width }: FileTensor, type: BlockType): TypeChoice {
    return { tensors: names, type: type.name, bytes: this.tensorTypes.bytesOf(type, rows * width, this.model) };
  }

  #withSettled(choices: readonly TypeChoice[]): TypesByTensor {
    return byTensor([...choices, ...this.#settled]);
  }
}

function totalBytes(choices: readonly TypeChoice[]): number {
  return sumOf(choices, ({ bytes }) => bytes);
}

function smallestBytes(candidates: readonly (readonly TypeChoice[])[]): number {
  return totalBytes(candidates.map((choices) => choices[0]));
}

function totalLoss(choices: readonly TypeChoice[], losses: Losses): number {
  return sumOf(choices, (choice) => lossOf(choice, losses));
}

function byTensor(choices: readonly Pick<TypeChoice, "tensors" | "type">[]): TypesByTensor {
  return Object.fromEntries(choices.flatMap(({ tensors, type }) => tensors.map((tensor) => [tensor, type])));
}
