import type { Step } from "../workflow/graph.ts";
import type { Run } from "./run.ts";
export interface Task {
  readonly name: string;
  readonly hash: string;
}
export interface TaskScore {
  readonly acc: number;
  readonly acc_stderr: number;
  readonly acc_norm?: number;
  readonly acc_norm_stderr?: number;
  readonly items: number;
}
export function taskStep(_run: Run, _task: Task, _quantized?: { fold?: Step; gptq?: Step }): Step<TaskScore> {
  throw new Error("todo");
}
