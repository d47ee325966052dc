import type { Step } from "../workflow/graph.ts";
import type { Run } from "./run.ts";
export function importedRotationsStep(_run: Run, _path: string, _hash: string): Promise<Step> {
  throw new Error("todo");
}
