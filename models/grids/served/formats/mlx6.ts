import { mlxFormat } from "../mlx.ts";

/** The size of mlx-lm's 6-bit file, with 6.5 bits per weight. */
export const mlx6 = mlxFormat(6, 5);
