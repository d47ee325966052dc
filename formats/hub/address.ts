/** A repository on the hub at a branch, a tag or a commit. */
export interface HubAddress {
  readonly kind: "model" | "dataset";
  readonly id: string;
  readonly revision: string;
}

/** A full commit hash. */
export const COMMIT: RegExp = /^[0-9a-f]{40}$/;

/** The path of the repository's page on the hub. */
export function pagePath({ kind, id }: HubAddress): string {
  return kind === "dataset" ? `/datasets/${id}` : `/${id}`;
}

/** The path at which the hub serves a file. */
export function filePath(address: HubAddress, file: string): string {
  const name = file.split("/").map(encodeURIComponent).join("/");
  return `${pagePath(address)}/resolve/${encodeURIComponent(address.revision)}/${name}`;
}

/** Whether a relative path stays inside its folder on every system. Windows ignores a name's final dots and spaces. */
export function staysInside(name: string): boolean {
  return !/[\\:\p{Cc}]/u.test(name) && name.split("/").every((part) => !/^[. ]*$/.test(part));
}
