/** The names and values that a model's tensors have in the files of mlx-lm, which are those after its `sanitize()`. */
import type { Layout, LinearModule } from "./layout.ts";

/** The ways in which mlx-lm's tensors of a family differ from those of transformers. */
interface Differences {
  /** The module of a block that holds all its experts, with one stacked tensor for each of their three layers. */
  readonly experts?: string;
  /** The router's module, in a family whose checkpoints have two names for it. */
  readonly router?: string;
  /** Whether the model lies in `language_model` even if the checkpoint has no towers. */
  readonly isAlwaysNested?: true;
  /** Whether the norms hold their gains, where transformers holds the gains less 1. */
  readonly holdsWholeGains?: true;
}

const DIFFERENCES: Readonly<Record<string, Differences>> = {
  mixtral: { experts: "block_sparse_moe.switch_mlp", router: "block_sparse_moe.gate" },
  qwen3_moe: { experts: "mlp.switch_mlp" },
  gemma4_text: { experts: "experts.switch_glu" },
  qwen3_5_text: { isAlwaysNested: true, holdsWholeGains: true },
  qwen3_5_moe_text: { experts: "mlp.switch_mlp", isAlwaysNested: true, holdsWholeGains: true },
};

const EXPERT_LAYERS = { expertGate: "gate_proj", expertUp: "up_proj", expertDown: "down_proj" };

/**
 * Gives the layout of mlx-lm's files for a `family` whose checkpoints have the given `layout`. No weight is transposed
 * in it. One difference is beyond a layout, and `mlxShape` gives that.
 */
export function mlxLayout(family: string, layout: Layout): Layout {
  const { experts, router, isAlwaysNested, holdsWholeGains } = DIFFERENCES[family] ?? {};
  const nesting = isAlwaysNested || layout.towers ? "language_model." : "";
  const linears: LinearModule[] = [];
  if (router) linears.push({ name: router, holds: ["router"], bias: false });
  for (const [linear, name] of experts ? Object.entries(EXPERT_LAYERS) : []) {
    linears.push({ name: `${experts}.${name}.weight`, holds: [linear], bias: false, stacked: true });
  }
  linears.push(...layout.linears.map((module) => ({ ...module, transposed: false })));
  return {
    ...layout,
    prefix: `${nesting}model.`,
    head: `${nesting}lm_head`,
    linears,
    stacked: undefined,
    gainOffset: holdsWholeGains ? undefined : layout.gainOffset,
  };
}

/**
 * Gives the shape in mlx-lm's files of the `Model`'s tensor of this name. A convolution kernel is `[channels, kernel
 * size, 1]` there, with its numbers in the same order. Every other tensor keeps the `storedShape` of `mlxLayout`.
 */
export function mlxShape(tensor: string, storedShape: readonly number[]): readonly number[] {
  return tensor.endsWith(".taps") ? [storedShape[0], storedShape[2], 1] : storedShape;
}
