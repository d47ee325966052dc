import config from "../../deno.json" with { type: "json" };

/** What `--version` prints. */
export const VERSION_LINE: string = `thinquant ${config.version}`;
