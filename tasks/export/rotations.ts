/** `--format rotations`: R1 and each R2 as dense matrices, named and oriented as in SpinQuant's `R.bin`. */
import { join } from "node:path";
import { sumOf } from "../../base/array.ts";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import { canRotateStream } from "../../models/decoder.ts";
import { applyRotation } from "../../models/rotations/rotation.ts";
import { ROTATIONS } from "../../stages/complete/artifact.ts";
import { spinQuantTensors } from "../../stages/complete/imported.ts";
import { type CommandFlags, type OutputFormat, type PlannedRun, refusal, type Writer } from "./format.ts";
import { diagonalPieces } from "./weight_files.ts";

const STEM = "rotations";
const FILE = `${STEM}.safetensors`;

export const rotations: OutputFormat = {
  writerFor,
  fileStem: () => STEM,
  estimateBytes: ({ run }) => sumOf(spinQuantTensors(run.model.decoder), ({ size }) => 4 * size ** 2),
};

/** Gives the writer of the rotations, and refuses a run that has none. */
function writerFor({ checkpoint, run, rotated }: PlannedRun): Writer {
  const { decoder, config } = checkpoint;
  if (!rotated) {
    const fix: CommandFlags = run.options.balance === "online" ? { balance: "folded" } : { rotation: "thinquant" };
    throw refusal("rotations", [{ cause: "The run has no R1 or R2", fix }]);
  }
  return async (folder, finished) => {
    const tensors = spinQuantTensors(decoder);
    const layout = Object.fromEntries(
      tensors.map(({ stored, size }) => [stored, { dtype: "F32" as const, shape: [size, size] }]),
    );
    await using writer = await SafetensorsWriter.create(join(folder, FILE), layout, { format: "pt" });
    for (const { name, stored, size } of tensors) {
      const rotation = await ROTATIONS.read(finished.rotations!, name);
      for (const rows of diagonalPieces(size, 1)) await writer.append(stored, await applyRotation(rotation, rows));
    }
    await writer.finish();
    const whereR1Applies = canRotateStream(decoder)
      ? "once the norms' gains are folded into the weights."
      : "at each branch's input, after any norm's gain. The stream itself is not rotated.";
    return {
      config,
      consumers: ["thinquant --rotations", "code that reads SpinQuant's R.bin"],
      usage: { language: "sh", lines: [`thinquant pipeline --model MODEL --rotations FOLDER/${FILE}`] },
      notes: [
        `The matrices multiply row vectors: x becomes x @ R1 ${whereR1Applies}`,
        ...(decoder.norm === "layer" ? ["R1 is for a stream from which the mean has been taken out."] : []),
        "The scores are of the whole run. With the same options, --rotations gives it again.",
      ],
    };
  };
}
