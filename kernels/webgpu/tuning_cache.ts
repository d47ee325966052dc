/** Caches tunings in the user's cache folder. They can be measured again, so no failure here is an error. */
import { createHash } from "node:crypto";
import { isAbsolute, join } from "node:path";

/**
 * The files that installing a graphics driver replaces. A path that ends in a slash stands for the files in that
 * folder. WebGPU does not report the driver's version, so their dates are used instead.
 */
const DRIVER_FILES: Partial<Record<typeof Deno.build.os, readonly string[]>> = {
  linux: ["/usr/share/vulkan/icd.d/", "/etc/vulkan/icd.d/"],
  darwin: ["/System/Library/CoreServices/SystemVersion.plist"],
  windows: ["C:/Windows/System32/DriverStore/FileRepository"],
};

/** `thinquant/` in the user's cache folder, if the environment names one. */
export function cacheFolder(
  env: (name: string) => string | undefined = Deno.env.get,
  os: typeof Deno.build.os = Deno.build.os,
): string | undefined {
  const folderUnder = (variable: string, ...subfolders: string[]): string | undefined => {
    const root = ignoringErrors(() => env(variable));
    return root && isAbsolute(root) ? join(root, ...subfolders, "thinquant") : undefined;
  };
  const platformFolder = os === "windows"
    ? folderUnder("LOCALAPPDATA")
    : folderUnder("HOME", os === "darwin" ? "Library/Caches" : ".cache");
  return folderUnder("XDG_CACHE_HOME") ?? platformFolder;
}

/** The names and modification times of the driver's files, which change when the driver does. */
export function driverStamps(): string[] {
  const readablePaths = (DRIVER_FILES[Deno.build.os] ?? []).filter((path) => isPermitted("read", path));
  return readablePaths.flatMap((path) => ignoringErrors(() => stampsOf(path)) ?? []);
}

function stampsOf(path: string): string[] {
  const files = path.endsWith("/") ? Array.from(Deno.readDirSync(path), ({ name }) => path + name) : [path];
  return files.sort().map((file) => `${file} ${Deno.statSync(file).mtime?.getTime()}`);
}

/** Returns the JSON value that is cached under `key`, if any. The caller must validate it. */
export function readCache(folder: string | undefined, key: string): unknown {
  if (!folder || !isPermitted("read", folder)) return undefined;
  return ignoringErrors(() => JSON.parse(Deno.readTextFileSync(pathOf(folder, key))));
}

/** Stores `value` under `key`, if that can be done. */
export function writeCache(folder: string | undefined, key: string, value: object): void {
  if (!folder || !isPermitted("read", folder) || !isPermitted("write", folder)) return;
  const path = pathOf(folder, key);
  // Jobs that share a home folder may write at the same time, so the file is put in place by a rename.
  const temporaryPath = `${path}.${crypto.randomUUID()}`;
  ignoringErrors(() => {
    Deno.mkdirSync(folder, { recursive: true });
    Deno.writeTextFileSync(temporaryPath, `${JSON.stringify(value, null, 2)}\n`);
    Deno.renameSync(temporaryPath, path);
  });
  ignoringErrors(() => Deno.removeSync(temporaryPath));
}

function pathOf(folder: string, key: string): string {
  return join(folder, `webgpu-${createHash("sha256").update(key).digest("hex").slice(0, 16)}.json`);
}

/** Asking first spares the user a prompt for a permission that the run can do without. */
function isPermitted(name: "read" | "write", path: string): boolean {
  return Deno.permissions.querySync({ name, path }).state === "granted";
}

function ignoringErrors<Result>(action: () => Result): Result | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}
