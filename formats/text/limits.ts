/** Bounds on users' text. Each is far above real use, and keeps memory bounded on a damaged or hostile file. */

/** Characters in one line of JSON Lines, one element of a JSON array or one CSV row. */
export const MAX_RECORD_CHARACTERS = 64 << 20;

/** Turns of one conversation, and the characters of all its fields. */
export const MAX_TURNS = 10_000;
export const MAX_CONVERSATION_CHARACTERS = 4 << 20;

/** Characters in a row that a tokenizer cannot take apart. */
export const MAX_UNBROKEN_CHARACTERS = 1 << 19;

/** Tokens taken from one text. */
export const MAX_TOKENS = 1 << 26;

/** A gzip file may give `GZIP_ALLOWANCE` bytes plus `MAX_GZIP_RATIO` for each of its own. Prose gives about 3. */
export const MAX_GZIP_RATIO = 100;
export const GZIP_ALLOWANCE = 16 << 20;

/** Bytes of one Parquet row group once expanded, counting the columns that are read; also of a whole .parquet.gz. */
export const MAX_PARQUET_BYTES = 1 << 30;

/** Rows of one Parquet row group. */
export const MAX_PARQUET_ROWS = 1 << 24;
