/** Lets a product take its right factor from a stack, with another member for each run of rows. See `Graph.choice`. */
import { spans } from "../../base/array.ts";
import type { Kernel } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";

/** For each of `runs` runs of rows, the index of one of a stack's `members`. */
export interface Choices {
  readonly storage: Storage;
  readonly runs: number;
  readonly members: number;
}

/**
 * WGSL statements for a kernel of `launchWithChoices`, whose workgroup starts at the index `origin`. They set `member`,
 * and end the workgroup if its member is not bound.
 */
export const FIND_MEMBER = `
  let member = i32(choices[choices_at(origin)]) - p.first_member;
  if (member < 0 || member >= p.members) { return; }`;

/** If the kernel `chooses`, WGSL that moves a position in a view from the first member to the chosen one. */
export function toMember(view: string, chooses = false): string {
  return chooses ? ` + member * p.${view}_member_size` : "";
}

/**
 * Launches a kernel whose axis `runAxis` counts the runs. Its views named in `memberSizes` show the first member of a
 * stack. A stack that is larger than a binding takes one launch for each part that fits.
 */
export function launchWithChoices(
  gpu: Launcher,
  kernel: Kernel,
  { storage, members }: Choices,
  runAxis: number,
  memberSizes: Readonly<Record<string, number>>,
): void {
  const membersPerBinding = Math.max(1, Math.floor(gpu.budget.elements / Math.max(...Object.values(memberSizes))));
  const choices = { storage, strides: kernel.axes.map((_, axis) => Number(axis === runAxis)) };
  for (const [first, end] of spans(members, membersPerBinding)) {
    const reads: Record<string, Kernel["reads"][string]> = { ...kernel.reads, choices };
    const integers: Record<string, number> = { ...kernel.integers, first_member: first, members: end - first };
    for (const [name, size] of Object.entries(memberSizes)) {
      const { offset = 0, vectorLength = 1 } = reads[name];
      const furtherMembers = (end - first - 1) * size;
      reads[name] = { ...reads[name], offset: offset + first * size, vectorLength: vectorLength + furtherMembers };
      integers[`${name}_member_size`] = size;
    }
    gpu.launch({ ...kernel, reads, integers, costIsExact: kernel.costIsExact && members <= membersPerBinding });
  }
}
