import { join } from "node:path";
import { SafetensorsWriter } from "../../formats/safetensors.ts";
import { canRotateStream } from "../../models/decoder.ts";
import { applyRotation } from "../../models/rotations/rotation.ts";
import { ROTATIONS } from "../../stages/complete/artifact.ts";
import { spinQuantTensors } from "../../stages/complete/imported.ts";
import { type PlannedRun, refuseIfAny, type Writer } from "./format.ts";
import { diagonalPieces } from "./weight_files.ts";

const FILE = "rotations.safetensors";

/** R1 and each R2 as dense matrices, named and oriented as SpinQuant has them. */
export function rotations({ checkpoint: { decoder, config }, run: { options }, rotated }: PlannedRun): Writer {
  refuseIfAny("rotations", [
    !rotated &&
    {
      cause: "The run has no R1 or R2",
      fix: options.balance === "online" ? "--balance folded" : "another --rotation, such as thinquant",
    },
  ]);
  return async (folder, made) => {
    const tensors = spinQuantTensors(decoder);
    const layout = tensors.map(({ stored, size }) => [stored, { dtype: "F32", shape: [size, size] }]);
    await using writer = await SafetensorsWriter.create(join(folder, FILE), Object.fromEntries(layout), {
      format: "pt",
    });
    for (const { name, stored, size } of tensors) {
      const rotation = await ROTATIONS.read(made.rotations!, name);
      for (const rows of diagonalPieces(size, 1)) await writer.append(stored, await applyRotation(rotation, rows));
    }
    await writer.finish();
    return {
      config,
      consumers: ["thinquant --rotations", "code that reads SpinQuant's R.bin"],
      usage: { language: "sh", lines: [`thinquant pipeline --model MODEL --rotations FOLDER/${FILE}`] },
      notes: [
        "The matrices multiply row vectors: x becomes x @ R1 " +
        (canRotateStream(decoder)
          ? "once the norms' gains are folded into the weights."
          : "at each branch's input, after any norm's gain. The stream itself does not turn."),
        ...(decoder.norm === "layer" ? ["R1 is for a stream from which the mean has been taken out."] : []),
        "The scores are of the whole run. With the same options, --rotations gives it again.",
      ],
    };
  };
}
