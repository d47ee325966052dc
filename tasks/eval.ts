import { runTask } from "./cli/run_task.ts";

export default runTask("eval", "Scores the quantized model beside the dense one.");
