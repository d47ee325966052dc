import { runTask } from "./cli/run_task.ts";

export default runTask("pipeline", "Quantizes a model and scores it beside the dense one.");
