/** The names and values that a model's tensors have in the files of mlx-lm, which are those after its `sanitize()`. */
import type { Layout, LinearModule } from "./layout.ts";
import { familyOf } from "./registry.ts";

const EXPERT_LAYERS = { expertGate: "gate_proj", expertUp: "up_proj", expertDown: "down_proj" };

/**
 * Gives the layout of mlx-lm's files for a `family` whose checkpoints have the given `layout`. No weight is transposed
 * in it. One difference is beyond a layout, and `mlxShape` gives that.
 */
export function mlxLayout(family: string, layout: Layout): Layout {
  const { mlx } = familyOf({ family });
  const { experts, linears: renamed = [], prefix = "model.", nestedType, holdsWholeGains } = mlx ?? {};
  const nesting = nestedType || layout.towers ? "language_model." : "";
  const linears: LinearModule[] = [...renamed];
  for (const [linear, name] of experts ? Object.entries(EXPERT_LAYERS) : []) {
    linears.push({ name: `${experts}.${name}.weight`, holds: [linear], bias: false, stacked: true });
  }
  linears.push(...layout.linears.map((module) => ({ ...module, transposed: false })));
  return {
    ...layout,
    prefix: nesting + prefix,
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
