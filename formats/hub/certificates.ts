/** The authorities that Python's and curl's users have told their tools to trust, such as that of a company's proxy. */
import { join } from "node:path";
import { getCACertificates } from "node:tls";
import { messageOf } from "../../base/errors.ts";

/** The variables that name a PEM file or folders of them. Deno itself reads DENO_CERT and NODE_EXTRA_CA_CERTS. */
export const CERTIFICATE_VARIABLES = ["SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"];

const PEM = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

/** A file or folder of certificates, with the variable that names it. */
export type Authority = readonly [variable: string, path: string];

/** A client that trusts Deno's authorities, the system's and the user's. */
export interface Trust {
  readonly client: Deno.HttpClient;
  /** What to do about a certificate that it does not trust. */
  readonly advice: string;
}

const trusts = new Map<string, Trust>();

/** A variable that gives nothing is named in the advice, and is no error: the connection may not need it. */
export function trustOf(authorities: readonly Authority[]): Trust {
  return trusts.getOrInsertComputed(JSON.stringify(authorities), () => {
    const certificates = new Set(systemCertificates());
    const findings = authorities.map(([variable, path]) => {
      try {
        const found = certificatesIn(path);
        for (const certificate of found) certificates.add(certificate);
        return `${variable} (${path}) holds ${found.length > 0 ? "other certificates" : "no certificate in PEM form"}.`;
      } catch (error) {
        return `${variable} cannot be read: ${messageOf(error)}.`;
      }
    });
    const advice = ["If a proxy inspects HTTPS, set SSL_CERT_FILE to the PEM file of its authority.", ...findings];
    return { client: clientOf([...certificates]), advice: advice.join(" ") };
  });
}

function systemCertificates(): string[] {
  if (Deno.permissions.querySync({ name: "sys", kind: "ca" as never }).state !== "granted") return [];
  try {
    return getCACertificates("system");
  } catch {
    // It fails where SSL_CERT_FILE names no file, which the advice says.
    return [];
  }
}

function certificatesIn(path: string): string[] {
  const read = (file: string): string[] => Deno.readTextFileSync(file).match(PEM) ?? [];
  if (!Deno.statSync(path).isDirectory) return read(path);
  return [...Deno.readDirSync(path)].flatMap(({ name }) => {
    try {
      return read(join(path, name));
    } catch {
      // Such folders also hold private keys, other folders and dead links.
      return [];
    }
  });
}

/** Deno refuses a whole list for one certificate that it cannot parse, and companies' bundles often have one. */
function clientOf(caCerts: string[]): Deno.HttpClient {
  const attempt = (caCerts: string[]): Deno.HttpClient | undefined => {
    try {
      return Deno.createHttpClient({ caCerts });
    } catch {
      return undefined;
    }
  };
  return attempt(caCerts) ?? Deno.createHttpClient({
    caCerts: caCerts.filter((certificate) => {
      using client = attempt([certificate]);
      return client !== undefined;
    }),
  });
}
