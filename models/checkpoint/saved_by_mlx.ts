/** Recognizes the checkpoints that mlx-lm and mlx-vlm save. Those tools rearrange some tensors when they load them. */
import type { Description } from "../families/family.ts";
import type { TensorFiles } from "./reader.ts";

/** The modules in which mlx-vlm keeps towers, whatever their names were. */
export const MLX_TOWERS: readonly string[] = ["vision_tower", "vision_embedder"];

/**
 * Whether the tensors are arranged as `mlxLayout` says. Their names and shapes decide where they can, as in mlx-lm,
 * because a tool that saves the files again may keep or drop their metadata. `hasMlxMetadata` decides the rest.
 */
export function isSavedByMlx({ decoder, layout }: Description, fileOf: TensorFiles, hasMlxMetadata: boolean): boolean {
  const names = [...fileOf.keys()];
  const shapeEndingIn = (suffix: string): readonly number[] | undefined => {
    const name = names.find((name) => name.endsWith(suffix));
    return name === undefined ? undefined : fileOf.get(name)!.tensors.get(name)!.shape;
  };
  // MLX moves the axes of every convolution. When it does so in Qwen3.5, it also adds 1 to the weights of the norms.
  const [, convolution] = Object.entries(layout.others ?? {}).find(([name]) => name.endsWith(".taps")) ?? [];
  const kernelShape = convolution && shapeEndingIn(convolution);
  if (kernelShape) return kernelShape.at(-1) === 1;

  // GPT-2's weights become `[out, in]`. The module with q, k and v shows that, because it is not square.
  const [qkv] = layout.linears;
  if (qkv.transposed) return `${shapeEndingIn(`.${qkv.name}.weight`)}` === `${[3 * decoder.hidden, decoder.hidden]}`;

  if (names.some((name) => /\.switch_(mlp|glu)\.|\.experts\.up_proj\.weight$/.test(name))) return true;
  // The first versions of mlx-lm kept each expert under its name in transformers.
  return hasMlxMetadata && !names.some((name) => name.includes(".experts."));
}
