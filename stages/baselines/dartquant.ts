import type { Step } from "../../workflow/graph.ts";
import type { Run, Text } from "../run.ts";
export function dartquantSteps(_run: Run, _calibration: Text): { capture: Step; solve: Step; complete: Step } {
  throw new Error("todo");
}
