/** Trusts the certificate authorities that the user has set up for Python or curl, such as a company's proxy. */
import { join } from "node:path";
import { getCACertificates } from "node:tls";
import { messageOf } from "../../base/errors.ts";

/** The variables that name a PEM file or folders of them. Deno itself reads DENO_CERT and NODE_EXTRA_CA_CERTS. */
export const CERTIFICATE_VARIABLES = ["SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"];

const PEM = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

/** A file or folder of certificates, with the variable that names it. */
export type Authority = readonly [variable: string, path: string];

/** An HTTP client that trusts Deno's authorities, the system's and the user's. */
export interface TlsClient {
  readonly client: Deno.HttpClient;
  /** What to do about a certificate that it does not trust. */
  readonly advice: string;
}

const clients = new Map<string, TlsClient>();

/**
 * Gives the client for these authorities, which is created only once. A variable that yields no certificate is not an
 * error, since the connection may not need it, but the advice names it.
 */
export function tlsClientFor(authorities: readonly Authority[]): TlsClient {
  return clients.getOrInsertComputed(JSON.stringify(authorities), () => {
    const certificates = new Set(systemCertificates());
    const findings = authorities.map(([variable, path]) => {
      try {
        const pems = certificatesIn(path);
        for (const certificate of pems) certificates.add(certificate);
        const contents = pems.length > 0 ? "other certificates" : "no certificate in PEM form";
        return `${variable} (${path}) holds ${contents}.`;
      } catch (error) {
        return `${variable} cannot be read: ${messageOf(error)}.`;
      }
    });
    const advice = ["If a proxy inspects HTTPS, set SSL_CERT_FILE to the PEM file of its authority.", ...findings];
    return { client: createClient([...certificates]), advice: advice.join(" ") };
  });
}

function systemCertificates(): string[] {
  if (Deno.permissions.querySync({ name: "sys", kind: "ca" as never }).state !== "granted") return [];
  try {
    return getCACertificates("system");
  } catch {
    // This fails if SSL_CERT_FILE names a missing file. The advice reports that.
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
function createClient(caCerts: string[]): Deno.HttpClient {
  const tryCreate = (caCerts: string[]): Deno.HttpClient | undefined => {
    try {
      return Deno.createHttpClient({ caCerts });
    } catch {
      return undefined;
    }
  };
  const isParsable = (certificate: string): boolean => {
    using client = tryCreate([certificate]);
    return client !== undefined;
  };
  return tryCreate(caCerts) ?? Deno.createHttpClient({ caCerts: caCerts.filter(isParsable) });
}
