import { formatBytes } from "../../base/units.ts";
import type { GcResult } from "../../workflow/store.ts";
import { numberOrText } from "../cli/flags.ts";
import { HEADINGS } from "../cli/help.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { gc } from "./gc.ts";

export default {
  description: "Frees space in the store: unfinished, damaged and long unused results. What a live run uses stays.",
  flags: (program) =>
    program.optionsGroup("What to remove:")
      .option("--older-than <days>", "remove results unused for this many days (default: 30)", numberOrText)
      .option("--all", "remove every result")
      .option("--dry-run", "list what would be removed, and remove nothing")
      .optionsGroup(HEADINGS.general)
      .option("--store <folder>", "the store's folder (default: .thinquant)"),
  work: async ({ olderThan, ...flags }) => ({
    ...await gc({ ...flags, olderThanDays: olderThan }),
    dryRun: flags.dryRun ?? false,
  }),
  show({ removed, freedBytes, inUse, dryRun }): string {
    const lines: string[] = [];
    const rows = removed.map(({ stage, key, reason, bytes }) => [stage, key.slice(0, 12), reason, formatBytes(bytes)]);
    if (rows.length > 0) lines.push(table(rows, 3));
    lines.push(`${dryRun ? "Would free" : "Freed"} ${formatBytes(freedBytes)}.`);
    if (inUse > 0) lines.push(`Kept ${inUse} that a live run uses.`);
    if (rows.length === 0) lines.push("Results used recently are kept; --all or --older-than removes them.");
    return lines.join("\n");
  },
} satisfies Verb<
  { store?: string; olderThan?: number; all?: boolean; dryRun?: boolean },
  GcResult & { dryRun: boolean }
>;
