import { runTask } from "./cli/run_task.ts";

export default runTask("solve", "Finds by ADMM where each rotation should send its basis.");
