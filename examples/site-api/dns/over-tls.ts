import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { addressMatcher, type Context, defineTag, HttpError } from 'ozoned';
import { endpoint, parameter } from '../endpoint.js';
import { domainParameter } from './domain.js';
import { answersOverTls } from './probe.js';
import { isPublicAddress } from './public-address.js';

export const dnsovertls = defineTag({
  attributes: {
    path: { required: true },
    port: { type: 'integer', default: 853, min: 1, max: 65535 },
    timeout: { type: 'number', default: 3, min: 0.001, max: 60 },
    allow: { default: '' },
    ca: {},
  },
  create({ attributes: { path, port, timeout, allow, ca: caFile } }, context) {
    const isAllowed = blaming('allow', context, () => addressMatcher(allow.match(/\S+/g) ?? []));
    const ca = caFile === undefined ? undefined : blaming('ca', context, () => readCertificates(caFile));

    return endpoint(path, async (request) => {
      const host = parameter(request, 'ip');
      const servername = domainParameter(request, 'name');
      const domain = domainParameter(request, 'lookup-name', 'icelk.dev');
      if (!isIP(host)) throw new HttpError(400, '"ip" is not an IP address');
      // The client chooses whom the server calls, and must not get to probe the network that the server stands in.
      if (!isPublicAddress(host) && !isAllowed(host)) throw new HttpError(403, '"ip" is not a public address');
      const supported = await answersOverTls({ host, port, servername, ca }, domain, timeout);
      return { body: supported ? 'supported' : 'unsupported' };
    });
  },
});

/** TLS would take a file that holds no certificate, and then trust nobody. */
function readCertificates(file: string): Buffer {
  const pem = readFileSync(file);
  new X509Certificate(pem);
  return pem;
}

function blaming<T>(attribute: string, context: Context, read: () => T): T {
  try {
    return read();
  } catch (error) {
    return context.fail(`cannot use "${attribute}": ${(error as Error).message}`, { attribute });
  }
}
