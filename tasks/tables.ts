import type { Task } from "./cli/command.ts";
export default {} as Task<never, unknown>;
