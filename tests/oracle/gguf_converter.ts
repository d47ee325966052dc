/**
 * Writes the checkpoints that gguf_converter.py converts.
 *
 *     deno run -A --no-check tests/oracle/gguf_converter.ts FOLDER
 */
import { CONVERTER_CASES, writeConverterCase } from "../tasks/export/converter_cases.ts";

for (const name of Object.keys(CONVERTER_CASES)) await writeConverterCase(name, Deno.args[0]);
