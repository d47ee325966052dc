/** Jinja as transformers sets it up for chat templates, within bounds: a template is a program from a stranger. */
import { Environment, Interpreter, Template } from "@huggingface/jinja";
import { messageOf } from "../base/errors.ts";

/** The work of one rendering. A turn takes real templates under 300 steps. */
const MAX_STEPS = 3_000_000;

/** What takes about as long as a step. The library leaves a loop's body by throwing. */
const [CHARACTERS_PER_STEP, STEPS_PER_ITEM, STEPS_PER_THROW] = [256, 4, 30];

/** Characters and items in any one value, with all that it holds. */
const MAX_SIZE = 16 << 20;

/** As in Jinja's sandbox. */
const MAX_RANGE = 100_000;

/** `strftime_now` always gives this day: a text that changed overnight would make every stored result useless. */
const TODAY: Record<string, string> = {
  ...{ Y: "2026", y: "26", m: "01", b: "Jan", B: "January", d: "15", a: "Thu", A: "Thursday" },
  ...{ H: "12", I: "12", M: "00", S: "00", p: "PM", "-d": "15", "-m": "1", "%": "%" },
};

const GLOBALS = {
  ...{ true: true, True: true, false: false, False: false, none: null, None: null },
  raise_exception(message: string): never {
    throw new Error(message);
  },
  strftime_now: (format: string): string => format.replace(/%(-?.)/g, (whole, code) => TODAY[code] ?? whole),
  range(first: number, second?: number, step = 1): number[] {
    const [start, stop] = second === undefined ? [0, first] : [first, second];
    const length = Math.ceil((stop - start) / step);
    if (!(length <= MAX_RANGE)) throw new Error(`it asks for a range of over ${MAX_RANGE} numbers`);
    return Array.from({ length }, (_, i) => start + i * step);
  },
};

type Value = ReturnType<Interpreter["evaluate"]>;

class BoundedInterpreter extends Interpreter {
  #steps = 0;
  readonly #sizes = new WeakMap<object, number>();

  override evaluate(...given: Parameters<Interpreter["evaluate"]>): Value {
    const kind = given[0]?.type ?? "";
    this.#steps += kind === "Continue" || kind === "Break" ? STEPS_PER_THROW : 1;
    if (this.#steps > MAX_STEPS) throw new Error(`it does not end within the limit of ${MAX_STEPS} steps`);
    const result = super.evaluate(...given);
    const size = this.#sizeOf(result);
    if (size > MAX_SIZE) throw new Error(`it makes a value larger than the limit of ${MAX_SIZE} characters`);
    // Naming a list costs nothing, however much it holds.
    const named = typeof result.value !== "string" && (kind === "Identifier" || kind === "MemberExpression");
    if (!named) this.#steps += size / CHARACTERS_PER_STEP;
    return result;
  }

  #sizeOf({ value }: Value): number {
    if (typeof value === "string") return value.length;
    if (!Array.isArray(value) && !(value instanceof Map)) return 1;
    let size = this.#sizes.get(value);
    if (size !== undefined) return size;
    // A namespace may hold itself.
    this.#sizes.set(value, size = 1);
    for (const item of value.values()) {
      size += 1 + this.#sizeOf(item);
      this.#steps += STEPS_PER_ITEM;
    }
    this.#sizes.set(value, size);
    return size;
  }
}

/** Parses a template, and gives what renders it. Both throw an `Error` whose message is the cause, on one line. */
export function compileJinja(source: string): (variables: Readonly<Record<string, unknown>>) => string {
  const { parsed } = withCause(() => new Template(source));
  return (variables) =>
    withCause(() => {
      const environment = new Environment();
      for (const [name, value] of Object.entries({ ...variables, ...GLOBALS })) environment.set(name, value);
      return String(new BoundedInterpreter(environment).run(parsed).value);
    });
}

function withCause<Result>(work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    const cause = messageOf(error).slice(0, 200).replace(/\p{Cc}/gu, " ").replace(/\.$/, "");
    throw new Error(/call stack/.test(cause) ? "it nests too deeply, or calls itself without end" : cause);
  }
}
