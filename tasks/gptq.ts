import { runTask } from "./cli/run_task.ts";

export default runTask("gptq", "Rounds the weights to packed integers.");
