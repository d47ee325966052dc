import { mlxFormat } from "../mlx.ts";

/** The size of mlx-lm's 3-bit file, with 3.5 bits per weight. */
export const mlx3 = mlxFormat(3, 2);
