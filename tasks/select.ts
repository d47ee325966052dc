import { runTask } from "./cli/run_task.ts";

export default runTask("select", "Picks the activations that each rotation is learned from.");
