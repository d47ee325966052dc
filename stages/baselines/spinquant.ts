import type { Step } from "../../workflow/graph.ts";
import type { Run, Text } from "../run.ts";
export function spinquantSteps(_run: Run, _calibration: Text): { solve: Step; complete: Step } {
  throw new Error("todo");
}
