import { runTask } from "./cli/run_task.ts";

export default runTask("capture", "Runs the model on the calibration text, and keeps a few extreme activations.");
