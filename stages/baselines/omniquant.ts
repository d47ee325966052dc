import type { Step } from "../../workflow/graph.ts";
import type { Run, Text } from "../run.ts";
export function omniquantSteps(_run: Run, _calibration: Text, _fold?: Step): { fold: Step; gptq?: Step } {
  throw new Error("todo");
}
