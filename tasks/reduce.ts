import { runTask } from "./cli/run_task.ts";

export default runTask("reduce", "Factors the selected activations into a thin basis and coordinates.");
