import { mlxFormat } from "../mlx.ts";

/** The size of mlx-lm's 2-bit file, with 2.5 bits per weight. */
export const mlx2 = mlxFormat(2, 2);
