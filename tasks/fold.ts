import { runTask } from "./cli/run_task.ts";

export default runTask("fold", "Folds the rotations into the model's weights.");
