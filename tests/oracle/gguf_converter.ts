/**
 * Writes the checkpoints that gguf_converter.py converts: those of the named cases, or else all.
 *
 *     deno run -A --no-check tests/oracle/gguf_converter.ts FOLDER [NAME ...]
 */
import { CONVERTER_CASES, writeConverterCase } from "../tasks/export/converter_cases.ts";

const [folder, ...names] = Deno.args;
for (const name of names.length > 0 ? names : Object.keys(CONVERTER_CASES)) await writeConverterCase(name, folder);
