/** The safetensors format: reading by offset, and writing whole or as a stream. */
export type { Dtype, TensorInfo } from "./safetensors_header.ts";
export { readSafetensors, type RowRange, SafetensorsFile } from "./safetensors_reader.ts";
export { SafetensorsWriter, type StoredArray, writeSafetensors } from "./safetensors_writer.ts";
