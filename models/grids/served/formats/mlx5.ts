import { mlxFormat } from "../mlx.ts";

/** The size of mlx-lm's 5-bit file, with 5.5 bits per weight. */
export const mlx5 = mlxFormat(5, 4);
