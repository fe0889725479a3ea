import { NODATA, NOTFOUND, Resolver, TIMEOUT } from 'node:dns/promises';
import { isIP } from 'node:net';
import { defineTag, HttpError } from 'ozoned';
import { endpoint } from '../endpoint.js';
import { domainParameter } from './domain.js';

const RECORDS: Record<string, (dns: Resolver, domain: string) => Promise<string[]>> = {
  A: (dns, domain) => dns.resolve4(domain),
  AAAA: (dns, domain) => dns.resolve6(domain),
  MX: async (dns, domain) => (await dns.resolveMx(domain)).map(({ exchange }) => `${exchange}.`),
  TXT: async (dns, domain) => (await dns.resolveTxt(domain)).map((pieces) => oneLine(pieces.join(''))),
  CNAME: async (dns, domain) => (await dns.resolveCname(domain)).map((name) => `${name}.`),
};

export const dnslookup = defineTag({
  attributes: {
    path: { required: true },
    resolver: { required: true },
    timeout: { type: 'number', default: 3, min: 0.001, max: 60 },
  },
  create({ attributes: { path, resolver, timeout } }, context) {
    if (!isServerAddress(resolver)) {
      context.fail(`expected an address such as 127.0.0.1:53 or [::1]:53, got "${resolver}"`, {
        attribute: 'resolver',
      });
    }
    const dns = new Resolver({ timeout: Math.ceil(timeout * 1000), tries: 1 });
    dns.setServers([resolver]);
    return endpoint(path, async (request) => ({ body: await lookUp(dns, domainParameter(request, 'domain')) }));
  },
});

async function lookUp(dns: Resolver, domain: string): Promise<string> {
  const lines = await Promise.all(
    Object.entries(RECORDS).map(async ([type, resolve]) => {
      const values = await resolve(dns, domain).catch(noneIfAbsent);
      return values.map((value) => `${type} ${value}\n`);
    }),
  );
  const text = lines.flat().join('');
  if (!text) throw new HttpError(404, 'no DNS entry was found');
  return text;
}

/** A resolver that fails has not said that there is no record. */
function noneIfAbsent(cause: NodeJS.ErrnoException): string[] {
  if (cause.code === NODATA || cause.code === NOTFOUND) return [];
  if (cause.code === TIMEOUT) throw new HttpError(504, 'the resolver did not answer in time', { cause });
  throw new HttpError(502, `the resolver failed with ${cause.code}`, { cause });
}

/**
 * Node gives a record's bytes as Latin-1. Control characters are escaped as in a zone file, so that no record can pose
 * as two.
 */
function oneLine(bytes: string): string {
  const text = Buffer.from(bytes, 'latin1').toString();
  return text.replace(/\p{Cc}/gu, (control) => `\\${String(control.charCodeAt(0)).padStart(3, '0')}`);
}

/** `setServers` would take a port such as 65589 for another. */
function isServerAddress(text: string): boolean {
  const [, v6, v4, port] = /^(?:\[(.+)\]|([^:]+)):(\d+)$/.exec(text) ?? [];
  return isIP(text) !== 0 || (isIP(v6 ?? v4 ?? '') !== 0 && Number(port) >= 1 && Number(port) <= 65535);
}
