/** An authority such as a company's, and a certificate for loopback that it has signed. */
import { Buffer } from "node:buffer";
import { generateKeyPairSync, sign } from "node:crypto";

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const sequence = (...parts) => der(0x30, ...parts);
const oid = (hex) => der(6, Buffer.from(hex, "hex"));
const named = (name) => sequence(der(0x31, sequence(oid("550403"), der(0x0c, name))));
const ECDSA_SHA256 = sequence(oid("2a8648ce3d040302"));
const IS_AUTHORITY = sequence(oid("551d13"), der(4, sequence(der(1, [255]))));
const FOR_LOOPBACK = sequence(oid("551d11"), der(4, sequence(der(0x87, [127, 0, 0, 1]))));

function certificate(subject, issuer, extension) {
  const signed = sequence(
    der(0xa0, der(2, [2])),
    der(2, [1]),
    ECDSA_SHA256,
    named(issuer.name),
    sequence(der(0x17, "200101000000Z"), der(0x18, "99991231235959Z")),
    named(subject.name),
    subject.publicKey.export({ type: "spki", format: "der" }),
    der(0xa3, sequence(extension)),
  );
  const whole = sequence(signed, ECDSA_SHA256, der(3, [0], sign("sha256", signed, issuer.privateKey)));
  return `-----BEGIN CERTIFICATE-----\n${
    whole.toString("base64").replace(/.{1,64}/g, "$&\n")
  }-----END CERTIFICATE-----\n`;
}

/** The `authority` for a client to trust, and the `cert` and `key` of a server, all in PEM. */
export function newCertificates() {
  const [authority, server] = ["Test authority", "Test server"].map((name) => ({
    name,
    ...generateKeyPairSync("ec", { namedCurve: "P-256" }),
  }));
  return {
    authority: certificate(authority, authority, IS_AUTHORITY),
    cert: certificate(server, authority, FOR_LOOPBACK),
    key: server.privateKey.export({ type: "pkcs8", format: "pem" }),
  };
}
