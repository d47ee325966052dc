/** Compares measured figures with their targets. */
import { table } from "../cli/table.ts";

/** A measured figure and its target. */
export interface Check {
  /** Programs that read the JSON find a check by its name, so the name must not be reworded. */
  readonly name: string;
  readonly value: number;
  readonly relation: keyof typeof RELATIONS;
  readonly target: number;
  readonly met: boolean;
}

const RELATIONS = {
  "≥": (value: number, target: number): boolean => value >= target,
  "≤": (value: number, target: number): boolean => value <= target,
  "<": (value: number, target: number): boolean => value < target,
};

/** Compares a figure with its target. NaN never meets a target. */
export function check(name: string, value: number, relation: Check["relation"], target: number): Check {
  return { name, value, relation, target, met: RELATIONS[relation](value, target) };
}

/** Formats a value with two decimals, or in exponential notation if those would show it as zero. */
export function formatCheckValue(value: number): string {
  return value !== 0 && Math.abs(value) < 0.01 ? value.toExponential(1) : value.toFixed(2);
}

/** Formats checks as a table for the terminal. */
export function checkTable(checks: readonly Check[]): string {
  const rows = checks.map(({ name, value, relation, target, met }) => [
    name,
    formatCheckValue(value),
    `${relation} ${formatCheckValue(target)}`,
    met ? "met" : "MISSED",
  ]);
  return table([["check", "measured", "target", ""], ...rows]);
}
