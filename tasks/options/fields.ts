/** The kinds of value that options take, each with the message that a wrong one gets. */
import { z } from "zod";
import { parseFileSize } from "../../base/units.ts";

export const wholeNumber = z.int("must be a whole number").min(0, "must be at least 0");
export const count = z.int("must be a whole number").min(1, "must be at least 1");
export const positive = z.number("must be a number").gt(0, "must be above 0");
export const ratio = positive.max(1, "must be at most 1");
export const text = z.string("must be text").min(1, "must not be empty");
export const toggle = z.boolean("must be true or false");

const FILE_SIZE_MESSAGE = "must be a size like 12GB, 7.5GiB or 800MB";

/** The size of a file, with a unit or as a number of bytes. */
export const fileSize = z.union([z.string(), z.number()], FILE_SIZE_MESSAGE)
  .refine((size) => fileSizeBytes(size) !== undefined, FILE_SIZE_MESSAGE);

/** The bytes of a `fileSize`, or undefined if it is none. */
export function fileSizeBytes(size: string | number): number | undefined {
  return parseFileSize(/^\d+$/.test(`${size}`) ? `${size}B` : `${size}`);
}

/** One of a few words. */
export function oneOf<const Values extends readonly [string, ...string[]]>(
  ...values: Values
): z.ZodEnum<{ [Value in Values[number]]: Value }> {
  return z.enum(values, `must be one of ${values.join(" | ")}`);
}
