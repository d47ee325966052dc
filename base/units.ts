const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];

/** Formats a size for people to read, as in "1.5 GiB". */
export function formatBytes(bytes: number): string {
  const power = Math.min(BYTE_UNITS.length - 1, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** power;
  const decimals = power > 0 && value < 100 ? 1 : 0;
  return `${value.toFixed(decimals)} ${BYTE_UNITS[power]}`;
}

const FILE_SIZE = /^(?<amount>\d+(?:\.\d+)?|\.\d+) ?(?:(?<prefix>[KMGT])(?<binary>i)?B?|B)$/i;

/**
 * Gives the bytes of a file size such as "12GB", rounded down. KB, MB, GB and TB are powers of 1000, also without the
 * B, and KiB, MiB, GiB and TiB are powers of 1024. Gives undefined for a text without a unit, and for under one byte.
 */
export function parseFileSize(text: string): number | undefined {
  const groups = FILE_SIZE.exec(text.trim())?.groups;
  if (!groups) return undefined;
  const power = groups.prefix ? "KMGT".indexOf(groups.prefix.toUpperCase()) + 1 : 0;
  // A decimal exponent keeps 4.1GB exact, which a product of floats would not.
  const bytes = groups.binary ? Number(groups.amount) * 1024 ** power : Number(`${groups.amount}e${3 * power}`);
  return bytes >= 1 ? Math.floor(bytes) : undefined;
}

/** Formats the size of a file in powers of 1000, as the Hugging Face hub shows it: "4.92 GB". */
export function formatFileSize(bytes: number): string {
  const rounded = Number(bytes.toPrecision(3));
  if (rounded < 1000) return `${bytes} B`;
  const power = Math.min(4, Math.floor(Math.log10(rounded) / 3));
  return `${(rounded / 1000 ** power).toPrecision(3)} ${"kMGT"[power - 1]}B`;
}

/** Formats a duration for people to read, as in "4.2 s", "3 min 20 s" or "2 h 5 min". */
export function formatSeconds(seconds: number): string {
  if (seconds < 59.95) return `${seconds.toFixed(1)} s`;
  const rounded = Math.round(seconds);
  if (rounded < 3600) return `${Math.floor(rounded / 60)} min ${rounded % 60} s`;
  return `${Math.floor(rounded / 3600)} h ${Math.floor(rounded % 3600 / 60)} min`;
}
