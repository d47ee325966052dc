import { mlxFormat } from "../mlx.ts";

/** The size of mlx-lm's 4-bit file, with 4.5 bits per weight. */
export const mlx4 = mlxFormat(4, 3);
