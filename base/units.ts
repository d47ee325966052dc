const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];

/** Formats a size for people to read, as in "1.5 GiB". */
export function formatBytes(bytes: number): string {
  const power = Math.min(BYTE_UNITS.length - 1, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** power;
  const decimals = power > 0 && value < 100 ? 1 : 0;
  return `${value.toFixed(decimals)} ${BYTE_UNITS[power]}`;
}

/** Formats a duration for people to read, as in "4.2 s", "3 min 20 s" or "2 h 5 min". */
export function formatSeconds(seconds: number): string {
  if (seconds < 59.95) return `${seconds.toFixed(1)} s`;
  const rounded = Math.round(seconds);
  if (rounded < 3600) return `${Math.floor(rounded / 60)} min ${rounded % 60} s`;
  return `${Math.floor(rounded / 3600)} h ${Math.floor(rounded % 3600 / 60)} min`;
}
