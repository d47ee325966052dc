import { runTask } from "./cli/run_task.ts";

export default runTask("complete", "Extends each solution to a whole rotation.");
