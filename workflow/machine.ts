/** The cores and the memory that this process may use. */
import process from "node:process";
import { type ReadFile, roomInCgroups } from "./cgroups.ts";
import { bytesOf } from "./sizes.ts";

/** A run takes this share of the free memory. The rest is for errors of estimates, file buffers and other programs. */
const MEMORY_SHARE = 0.85;
/** The memory to assume where Deno may not ask for it. */
const ASSUMED_MEMORY = 4 * 2 ** 30;

/** The facts about the machine that decide what a run may use. Tests pass their own. */
export interface System {
  readonly os: typeof Deno.build.os;
  /** The number of cores that CPU affinity and cgroup quotas leave to this process. */
  readonly cores: number;
  /** The bytes that this process holds already. */
  readonly resident: number;
  /** The machine's memory in bytes, unless Deno may not ask. `limit` is the limit of the process's cgroup, or 0. */
  readonly memory?: Record<"total" | "free" | "available" | "limit", number>;
  readonly read: ReadFile;
  variable(name: string): string | undefined;
}

/** What a run may use. Sizes are in bytes. */
export interface ResourceLimits {
  readonly threads: number;
  /** The memory of the whole process. */
  readonly memory: number;
  /** Whether the user gave `memory`, the system told it, or neither. */
  readonly memoryFrom: "option" | "system" | "guess";
  /** The memory of a GPU, if there is one. WebGPU does not report it, so the default is the host's total memory. */
  readonly deviceMemory: number;
}

/** Gives the threads and memory that the options set, and takes those that they leave open from the system. */
export function resourceLimitsOf(
  options: { threads?: number | null; memory?: string | number | null; deviceMemory?: string | number | null },
  system: System = thisSystem(),
): ResourceLimits {
  const requestedMemory = bytesOf(options.memory);
  const availableMemory = Math.min(memoryOfSystem(system), memoryOfJob(system));
  const isKnown = availableMemory < Infinity;
  const defaultMemory = isKnown ? Math.floor(MEMORY_SHARE * availableMemory) : ASSUMED_MEMORY;
  const defaultSource = isKnown ? "system" : "guess";
  return {
    threads: options.threads ?? Math.min(system.cores, countIn(system, "SLURM_CPUS_PER_TASK") ?? Infinity),
    memory: requestedMemory ?? defaultMemory,
    memoryFrom: requestedMemory ? "option" : defaultSource,
    deviceMemory: bytesOf(options.deviceMemory) ?? system.memory?.total ?? ASSUMED_MEMORY,
  };
}

/** Gives the bytes that this process could hold in all, or Infinity if the system does not tell. */
function memoryOfSystem({ os, memory, resident, read }: System): number {
  if (!memory) return Infinity;
  // macOS counts cached files, and pages that it would compress, as in use.
  const available = Math.max(memory.available, memory.free, os === "darwin" ? memory.total / 2 - resident : 0);
  const room = Math.min(available, os === "linux" ? roomInCgroups(read) : Infinity);
  return Math.min(room + resident, memory.limit || Infinity);
}

/**
 * Gives the bytes that Slurm allows this job, or Infinity. Slurm may enforce that limit without a cgroup. Its variables
 * are in MiB, and 0 means the whole node.
 */
function memoryOfJob(system: System): number {
  const count = (name: string): number | undefined => countIn(system, `SLURM_${name}`);
  const perNode = count("MEM_PER_NODE");
  if (perNode) return perNode * 2 ** 20;
  const perCpu = count("MEM_PER_CPU");
  if (perCpu) return perCpu * (count("CPUS_ON_NODE") ?? count("CPUS_PER_TASK") ?? 1) * 2 ** 20;
  const perGpu = count("MEM_PER_GPU");
  if (perGpu) return perGpu * (count("GPUS_ON_NODE") ?? 1) * 2 ** 20;
  return Infinity;
}

/** Gives an environment variable's value if it is a positive integer. */
function countIn({ variable }: System, name: string): number | undefined {
  const value = variable(name) ?? "";
  return /^[1-9]\d*$/.test(value) ? Number(value) : undefined;
}

/** Describes this machine. It asks only for what Deno has granted, so that it never prompts for a permission. */
export function thisSystem(): System {
  const isGranted = (permission: Deno.PermissionDescriptor): boolean =>
    Deno.permissions.querySync(permission).state === "granted";
  return {
    os: Deno.build.os,
    cores: navigator.hardwareConcurrency,
    resident: Deno.memoryUsage().rss,
    memory: isGranted({ name: "sys", kind: "systemMemoryInfo" })
      ? { ...Deno.systemMemoryInfo(), limit: process.constrainedMemory() }
      : undefined,
    read(path): string | undefined {
      try {
        return isGranted({ name: "read", path }) ? Deno.readTextFileSync(path) : undefined;
      } catch {
        // Deno opens /proc and /sys only to a program with all permissions, and refuses others without a prompt.
        return undefined;
      }
    },
    variable: (variable) => (isGranted({ name: "env", variable }) ? Deno.env.get(variable) : undefined),
  };
}
