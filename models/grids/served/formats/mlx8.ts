import { mlxFormat } from "../mlx.ts";

/** The size of mlx-lm's 8-bit file, with 8.5 bits per weight. No type is wider, so there is nothing to allocate. */
export const mlx8 = mlxFormat(8);
