/** Limits on users' text. Each is far above real use, and keeps memory bounded on a damaged or hostile file. */

/** The most characters in one line of JSON Lines, one element of a JSON array or one CSV row. */
export const MAX_RECORD_CHARACTERS = 64 << 20;

/** The most turns in one conversation, and the most characters in all its fields together. */
export const MAX_TURNS = 10_000;
export const MAX_CONVERSATION_CHARACTERS = 4 << 20;

/** The most consecutive characters without a place where the text can be split for tokenizing. */
export const MAX_UNBROKEN_CHARACTERS = 1 << 19;

/** The most tokens that are taken from one text. */
export const MAX_TOKENS = 1 << 26;

/** A gzip file may expand to `GZIP_ALLOWANCE` bytes plus `MAX_GZIP_RATIO` times its size. Prose's ratio is about 3. */
export const MAX_GZIP_RATIO = 100;
export const GZIP_ALLOWANCE = 16 << 20;

/** The most decompressed bytes in the columns that are read from one Parquet row group, or in a whole .parquet.gz. */
export const MAX_PARQUET_BYTES = 1 << 30;

/** The most rows in one Parquet row group. */
export const MAX_PARQUET_ROWS = 1 << 24;
