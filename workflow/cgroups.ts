/** Finds the memory that cgroups leave to a process. See the kernel's cgroup-v2.rst and cgroup-v1/memory.rst. */
import { posix } from "node:path";
import { sumOf } from "../base/array.ts";

/** Gives a file's text, or undefined if it is absent or may not be read. */
export type ReadFile = (path: string) => string | undefined;

/** For each version of cgroups, the files of its limits and its usage, and the page cache's counters in memory.stat. */
const VERSIONS = {
  // Above memory.high a group is not killed, but slowed until it is of no use.
  cgroup2: { limits: ["memory.max", "memory.high"], usage: "memory.current", cache: ["active_file", "inactive_file"] },
  cgroup: {
    limits: ["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    cache: ["total_active_file", "total_inactive_file"],
  },
} as const;

type Version = keyof typeof VERSIONS;

/** Version 1 writes "no limit" as a number near 2^63. */
const UNLIMITED = 2 ** 62;

/** Gives the bytes that this process can still take before its cgroup or a parent is full, or else Infinity. */
export function roomInCgroups(read: ReadFile): number {
  return Math.min(...groupsOf(read).map(({ version, folder }) => roomIn(folder, version, read)));
}

function roomIn(folder: string, version: Version, read: ReadFile): number {
  const { limits, usage, cache } = VERSIONS[version];
  const numberIn = (file: string): number => parseInt(read(posix.join(folder, file)) ?? "");
  const stat = read(posix.join(folder, "memory.stat")) ?? "";
  const counter = (name: string): number => parseInt(new RegExp(`^${name} (\\d+)$`, "m").exec(stat)?.[1] ?? "");
  // Version 1 also states the limit of the parent groups, whose folders a container does not show.
  const allLimits = [...limits.map(numberIn), counter("hierarchical_memory_limit")];
  const limit = Math.min(...allLimits.filter((bytes) => bytes < UNLIMITED));
  // The kernel drops cached files to make room. These counters leave out tmpfs, which it cannot drop.
  const cachedBytes = sumOf(cache, (name) => counter(name) || 0);
  const usedBytes = Math.max(0, (numberIn(usage) || 0) - cachedBytes);
  return Math.max(0, limit - usedBytes);
}

/** Gives the folders of the process's memory cgroup and of all its parents that are mounted. */
function groupsOf(read: ReadFile): { version: Version; folder: string }[] {
  const memberships = read("/proc/self/cgroup") ?? "";
  const paths: Record<Version, string | undefined> = {
    cgroup2: /^0::(.*)$/m.exec(memberships)?.[1],
    cgroup: /^\d+:(?:[^:\n]*,)?memory(?:,[^:\n]*)?:(.*)$/m.exec(memberships)?.[1],
  };
  const mounts = (read("/proc/self/mountinfo") ?? "").matchAll(/^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$/gm);
  return [...mounts].flatMap(([, root, mountPoint, type, flags]) => {
    const version = type as Version;
    const path = paths[version];
    if (path === undefined || (version === "cgroup" && !flags.split(",").includes("memory"))) return [];
    // A container mounts only its own part of the tree.
    const names = posix.relative(unescaped(root), path).split("/").filter(Boolean);
    if (names.includes("..") || path.startsWith("/..")) return [];
    return Array.from({ length: names.length + 1 }, (_, depth) => ({
      version,
      folder: posix.join(unescaped(mountPoint), ...names.slice(0, depth)),
    }));
  });
}

/** Decodes the octal escapes of /proc/self/mountinfo, such as \040 for a space. */
function unescaped(path: string): string {
  return path.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(parseInt(code, 8)));
}
