/** Runs Jinja as transformers sets it up for chat templates. A template is untrusted code, so its work is limited. */
import { Environment, Interpreter } from "@huggingface/jinja";
import { sumOf } from "../base/array.ts";
import { messageOf } from "../base/errors.ts";
import { type Builtin, builtinsIn, DICT } from "./jinja_builtins.ts";
import { parseTemplate } from "./jinja_syntax.ts";
import { type Conversions, conversionsIn } from "./jinja_conversions.ts";
import { runtimeValueOf, type Value } from "./jinja_values.ts";

/** The limit on evaluation steps in one rendering. Real templates take under 300 steps for each turn. */
const MAX_STEPS = 3_000_000;

/** Other work is converted to steps by the time that it takes. The library throws to `break` or `continue` a loop. */
const CHARACTERS_PER_STEP = 256;
const CHARACTERS_PER_CONVERSION_STEP = 8;
const STEPS_PER_ITEM = 4;
const STEPS_PER_THROW = 30;

/** The limit on the characters and items of any one value, including nested ones. */
const MAX_SIZE = 16 << 20;

/** The longest `range`, as in Jinja's sandbox. */
const MAX_RANGE = 100_000;

/** `strftime_now` always gives this day, because a text that changed overnight would miss every stored result. */
const FIXED_DATE: Record<string, string> = {
  "Y": "2026",
  "y": "26",
  "m": "01",
  "-m": "1",
  "b": "Jan",
  "B": "January",
  "d": "15",
  "-d": "15",
  "a": "Thu",
  "A": "Thursday",
  "H": "12",
  "I": "12",
  "M": "00",
  "S": "00",
  "p": "PM",
  "%": "%",
};

const GLOBALS = {
  true: true,
  True: true,
  false: false,
  False: false,
  none: null,
  None: null,
  raise_exception(message: string): never {
    throw new Error(message);
  },
  strftime_now: (format: string): string =>
    format.replace(/%(-?.)/g, (directive, code) => FIXED_DATE[code] ?? directive),
  range(first: number, second?: number, step = 1): number[] {
    const start = second === undefined ? 0 : first;
    const stop = second === undefined ? first : second;
    const length = Math.ceil((stop - start) / step);
    if (!(length <= MAX_RANGE)) throw new Error(`it asks for a range of over ${MAX_RANGE} numbers`);
    return Array.from({ length }, (_, i) => start + i * step);
  },
};

class BoundedInterpreter extends Interpreter {
  #steps = 0;
  readonly #sizes = new WeakMap<object, number>();

  constructor(environment: Environment, private conversions: Conversions, private builtins: Map<object, Builtin>) {
    super(environment);
  }

  override evaluate(...args: Parameters<Interpreter["evaluate"]>): Value {
    const result = this.#evaluateWithinLimits(...args);
    const convert = args[0] && this.conversions.get(args[0]);
    if (!convert) return result;
    const converted = convert(result);
    // A conversion visits every item of a list or a map, even one that was only looked up.
    if (converted !== result) this.#steps += this.#sizeOf(result) / CHARACTERS_PER_CONVERSION_STEP;
    return converted;
  }

  #evaluateWithinLimits(...args: Parameters<Interpreter["evaluate"]>): Value {
    const kind = args[0]?.type ?? "";
    this.#steps += kind === "Continue" || kind === "Break" ? STEPS_PER_THROW : 1;
    if (this.#steps > MAX_STEPS) throw new Error(`it does not end within the limit of ${MAX_STEPS} steps`);
    const result = this.#evaluateAsPython(...args);
    const size = this.#sizeOf(result);
    if (size > MAX_SIZE) throw new Error(`it makes a value larger than the limit of ${MAX_SIZE} characters`);
    // Looking up a list or a map copies nothing, so its size costs no steps.
    const isLookup = typeof result.value !== "string" && (kind === "Identifier" || kind === "MemberExpression");
    if (!isLookup) this.#steps += size / CHARACTERS_PER_STEP;
    return result;
  }

  #evaluateAsPython(...[node, environment]: Parameters<Interpreter["evaluate"]>): Value {
    const builtin = node && this.builtins.get(node);
    if (!builtin) return super.evaluate(node, environment);
    const operands = builtin.operands.map((operand) => this.evaluate(operand, environment));
    // A builtin may visit every item of its operands, even of those that were only looked up.
    this.#steps += sumOf(operands, (value) => this.#sizeOf(value)) / CHARACTERS_PER_STEP;
    return builtin.apply(...operands);
  }

  #sizeOf({ value }: Value): number {
    if (typeof value === "string") return value.length;
    if (!Array.isArray(value) && !(value instanceof Map)) return 1;
    const knownSize = this.#sizes.get(value);
    if (knownSize !== undefined) return knownSize;
    // A namespace may hold itself, and this provisional size ends the recursion.
    let size = 1;
    this.#sizes.set(value, size);
    for (const item of value.values()) {
      size += 1 + this.#sizeOf(item);
      this.#steps += STEPS_PER_ITEM;
    }
    this.#sizes.set(value, size);
    return size;
  }
}

/** Parses a template, and gives a function that renders it. Both throw an `Error` with a one-line message. */
export function compileJinja(source: string): (variables: Readonly<Record<string, unknown>>) => string {
  const parsed = withShortErrors(() => parseTemplate(source));
  const conversions = withShortErrors(() => conversionsIn(parsed));
  const builtins = withShortErrors(() => builtinsIn(parsed));
  return (variables) =>
    withShortErrors(() => {
      const environment = new Environment();
      environment.setVariable("dict", DICT);
      for (const [name, value] of Object.entries({ ...variables, ...GLOBALS })) {
        environment.setVariable(name, runtimeValueOf(value));
      }
      return String(new BoundedInterpreter(environment, conversions, builtins).run(parsed).value);
    });
}

function withShortErrors<Result>(work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    const cause = messageOf(error).slice(0, 200).replace(/\p{Cc}/gu, " ").replace(/\.$/, "");
    throw new Error(/call stack/.test(cause) ? "it nests too deeply, or calls itself without end" : cause);
  }
}
