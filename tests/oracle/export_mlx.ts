/**
 * Writes the tiny MLX exports that export_mlx.py has mlx-lm run. That script records tests/fixtures/mlx.
 *
 *     pip install 'mlx-lm[cpu]==0.32.2'
 *     deno run -A --no-check tests/oracle/export_mlx.ts FOLDER [NAME ...]
 *     python tests/oracle/export_mlx.py FOLDER
 *
 * Without names, it writes every case. Each case's folder holds its `source` model, its `export`, and some
 * tokens with eval's logits for them.
 */
import { cp } from "node:fs/promises";
import { join } from "node:path";
import { writeSafetensors } from "../../formats/safetensors.ts";
import { MLX_CASES } from "../tasks/export/mlx/cases.ts";
import { exported, scoredLogits, TOKENS } from "../tasks/export/support.ts";

const [folder, ...names] = Deno.args;
const runs = [
  ...Object.keys(MLX_CASES).map((name) => ({ name, model: name, preset: "mlx4" })),
  ...["mlx2", "mlx3", "mlx5", "mlx6", "mlx8"].map((preset) => ({ name: `llama3.${preset}`, model: "llama3", preset })),
];
for (const { name, model, preset } of runs) {
  if (names.length > 0 && !names.includes(name)) continue;
  const options = { model: await MLX_CASES[model](), preset, threads: 1 };
  await cp(options.model, join(folder, name, "source"), { recursive: true });
  await exported("mlx", options, join(folder, name, "export"));
  await writeSafetensors(join(folder, name, "scored.safetensors"), {
    logits: await scoredLogits(options),
    tokens: { data: Int32Array.from(TOKENS), shape: [TOKENS.length] },
  });
}
